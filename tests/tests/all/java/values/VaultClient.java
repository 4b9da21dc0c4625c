import java.io.ByteArrayOutputStream;
import java.io.ObjectOutputStream;
import java.rmi.AccessException;
import java.rmi.Naming;
import java.rmi.RemoteException;
import java.rmi.UnmarshalException;
import java.sql.Timestamp;
import java.time.Duration;
import java.time.Instant;
import java.time.Period;
import java.time.ZonedDateTime;
import java.util.ArrayList;
import java.util.List;
import java.util.PriorityQueue;
import java.util.Properties;
import java.util.UUID;
import java.util.concurrent.ConcurrentLinkedQueue;

final class VaultClient {
  private VaultClient() {}

  public static void main(String[] args) {
    Check.main(() -> {
      var vault = (Vault) Naming.lookup(args[0]);
      typed(vault);
      opaque(vault);
      for (int round = 0; round < 3; round++) {
        Check.equal(vault.show(new Vault.Route()), "Route { route-id: None, stops: 4 }");
        vault.show(new Vault.Express());
      }
      Check.fails(
          UnmarshalException.class, "value: Vault$Packed", () -> vault.show(new Vault.Packed()));
    });
  }

  static void typed(Vault vault) throws Exception {
    var zoned = "2024-10-27T02:30:00.000000001+01:00[Europe/Oslo]";
    var properties = new Properties();
    properties.setProperty("a", "b");
    var shown = vault.show(new Vault.Values(ZonedDateTime.parse(zoned), Period.of(1, -2, 3),
        Duration.ofMillis(-1500), Timestamp.from(Instant.ofEpochSecond(1, 123456789)),
        new UUID(1, -1), properties, new ConcurrentLinkedQueue<>(List.of("q")), new Vault.Flat()));
    var expected = List.of(zoned, "P1Y-2M3D", "PT-1.5S", "1970-01-01T00:00:01.123456789Z",
        "00000000-0000-0001-ffff-ffffffffffff", "[(\"a\", \"b\")]", "[\"q\"]",
        "time: 9, name: \"nine\"");
    expected.forEach(part -> Check.holds(shown, part));
    Check.equal(vault.add(1, 2), 3L);
    Check.fails(ArithmeticException.class, "too large", () -> vault.add(1, Long.MAX_VALUE));
  }

  private static void opaque(Vault vault) throws Exception {
    var ring = new Vault.Link("å");
    ring.next = new Vault.Link("b");
    ring.next.next = ring;
    vault.keep(ring);
    Check.equal(vault.labels(), List.of("å", "b"));
    var kept = (Vault.Link) vault.kept();
    Check.equal(kept.next.next == kept, true);

    var unlisted = new ArrayList<Object>(List.of(1, new PriorityQueue<String>()));
    Check.fails(AccessException.class, "java.util.PriorityQueue", () -> vault.keep(unlisted));
    Check.equal(vault.forge(serialized(List.of(1, "a"))), List.of(1, "a"));
    var forged = serialized(unlisted);
    Check.fails(RemoteException.class, "java.util.PriorityQueue", () -> vault.forge(forged));
    Check.fails(RemoteException.class, "opaque", () -> vault.forge(new byte[] {1, 2}));
  }

  private static byte[] serialized(Object value) throws Exception {
    var bytes = new ByteArrayOutputStream();
    // As RMI's own, this stream has a null for each class's codebase.
    try (var out = new ObjectOutputStream(bytes) {
      @Override
      protected void annotateClass(Class<?> type) throws java.io.IOException {
        writeObject(null);
      }
    }) {
      out.writeObject(value);
    }
    return bytes.toByteArray();
  }
}
