package shop;

import java.math.BigDecimal;
import java.net.URI;
import java.rmi.Naming;
import java.rmi.Remote;
import java.rmi.registry.LocateRegistry;
import java.rmi.server.UnicastRemoteObject;
import java.util.HashMap;
import java.util.Map;

/** Takes the registry's URL, and what this process is: registry, catalog, stock or orders. */
public final class Servers {
  private static Remote served;

  private Servers() {}

  public static void main(String[] args) throws Exception {
    served = switch (args[1]) {
      case "registry" -> LocateRegistry.createRegistry(URI.create(args[0]).getPort());
      case "catalog" -> (Catalog) Map.of("tea", new BigDecimal("4.50"))::get;
      case "stock" -> new Shelves();
      default -> orders((Stock) Naming.lookup(args[0] + "/stock"));
    };
    if (!args[1].equals("registry")) {
      Naming.rebind(args[0] + "/" + args[1], UnicastRemoteObject.exportObject(served, 0));
    }
    System.out.println("ready");
    Thread.currentThread().join();
  }

  private static Orders orders(Stock stock) {
    return (item, count, due) -> {
      if (!stock.take(item, count)) {
        throw new SoldOutException("only " + stock.left(item) + " left");
      }
      return new Order(item, count, due);
    };
  }

  private static final class Shelves implements Stock {
    private final Map<String, Integer> counts = new HashMap<>(Map.of("tea", 5));

    @Override
    public synchronized int left(String item) {
      return counts.getOrDefault(item, 0);
    }

    @Override
    public synchronized void fill(String item, int count) {
      counts.put(item, count);
    }

    @Override
    public synchronized boolean take(String item, int count) {
      boolean isEnough = left(item) >= count;
      if (isEnough) {
        fill(item, left(item) - count);
      }
      return isEnough;
    }
  }
}
