import java.rmi.AccessException;
import java.rmi.AlreadyBoundException;
import java.rmi.NotBoundException;
import java.rmi.registry.LocateRegistry;
import java.rmi.server.UnicastRemoteObject;
import java.util.List;

/** Changes a host's registry, which has the service `taken` and the group `acme`. */
final class Binder {
  private static final Depot.Oracle FIRST = question -> "first";
  private static final Depot.Oracle SECOND = question -> "second";

  private Binder() {}

  public static void main(String[] args) {
    Check.main(() -> {
      var registry = LocateRegistry.getRegistry("127.0.0.1", Integer.parseInt(args[0]));
      var first = UnicastRemoteObject.exportObject(FIRST, 0);
      var second = UnicastRemoteObject.exportObject(SECOND, 0);
      registry.bind("Oracle", first);
      Check.equal(registry.lookup("Oracle"), first);
      Check.fails(AlreadyBoundException.class, "Oracle", () -> registry.bind("Oracle", second));
      registry.rebind("Oracle", second);
      Check.equal(((Depot.Oracle) registry.lookup("Oracle")).answer(""), "second");
      Check.equal(List.of(registry.list()), List.of("Oracle", "taken"));

      Check.fails(AlreadyBoundException.class, "taken", () -> registry.bind("taken", first));
      Check.fails(AccessException.class, "a service", () -> registry.rebind("taken", first));
      Check.fails(AccessException.class, "a service", () -> registry.unbind("taken"));
      Check.fails(AccessException.class, "group", () -> registry.rebind("acme/x", first));
      Check.fails(NotBoundException.class, "absent", () -> registry.unbind("absent"));

      System.out.println("bound");
      System.in.read();
      Check.equal(registry.lookup("Oracle"), second);
      registry.unbind("Oracle");
      Check.fails(NotBoundException.class, "Oracle", () -> registry.lookup("Oracle"));
    });
  }
}
