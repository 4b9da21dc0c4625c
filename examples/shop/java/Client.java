package shop;

import java.rmi.Naming;
import java.time.LocalDate;

/** Takes the registry's URL. */
public final class Client {
  private Client() {}

  public static void main(String[] args) throws Exception {
    var catalog = (Catalog) Naming.lookup(args[0] + "/catalog");
    var stock = (Stock) Naming.lookup(args[0] + "/stock");
    var orders = (Orders) Naming.lookup(args[0] + "/orders");

    stock.fill("tea", 5);
    System.out.println("tea costs " + catalog.price("tea"));
    var order = orders.place("tea", 2, LocalDate.of(2025, 3, 3));
    System.out.println(order.count() + " of " + order.item() + ", due " + order.due());
    try {
      orders.place("tea", 4, order.due());
    } catch (SoldOutException refusal) {
      System.out.println("refused: " + refusal.getMessage());
    }
    System.out.println(stock.left("tea") + " in stock");
  }
}
