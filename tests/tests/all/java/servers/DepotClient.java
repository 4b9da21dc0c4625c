import java.rmi.Naming;
import java.rmi.server.UnicastRemoteObject;
import java.sql.Time;
import java.sql.Timestamp;
import java.time.Duration;
import java.time.Instant;
import java.time.MonthDay;
import java.time.Period;
import java.time.Year;
import java.time.YearMonth;
import java.time.ZoneId;
import java.time.ZoneOffset;
import java.util.ArrayList;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.Properties;
import java.util.Random;
import java.util.UUID;
import java.util.concurrent.ConcurrentLinkedDeque;
import java.util.concurrent.ConcurrentLinkedQueue;
import java.util.concurrent.ConcurrentSkipListMap;
import java.util.concurrent.ConcurrentSkipListSet;
import java.util.concurrent.CopyOnWriteArrayList;
import java.util.concurrent.CopyOnWriteArraySet;
import java.util.concurrent.LinkedTransferQueue;

/** Passes with the Java server, and with a host between: that reads and writes each value twice. */
final class DepotClient {
  private DepotClient() {}

  public static void main(String[] args) {
    Check.main(() -> {
      var depot = (Depot) Naming.lookup(args[0]);
      var random = new Random(20);
      for (int round = 0; round < 300; round++) {
        var times = times(random, round);
        Check.equal(depot.echo(times), times);
      }
      builtIn(depot);
      custom(depot);
      objects(depot);
    });
  }

  /** Later rounds have larger values, and every third has whole minutes. */
  private static Depot.Times times(Random random, int round) {
    long seconds = random.nextLong() >> (63 - 8 - round % 46);
    int nanos = round % 3 == 0 ? 0 : random.nextInt(1000) * (round % 2 == 0 ? 1_000_000 : 999);
    var instant = Instant.ofEpochSecond(round % 3 == 0 ? seconds / 60 * 60 : seconds, nanos);
    var offset = ZoneOffset.ofTotalSeconds(random.nextInt(-72, 73) * (round % 5 == 0 ? 77 : 900));
    var zone = round % 2 == 0 ? ZoneId.of("Europe/Oslo") : offset;
    var at = instant.atOffset(offset);
    var period = Period.of(random.nextInt(3) - 1, random.nextInt(30) - 9, random.nextInt(2));
    return new Depot.Times(Duration.ofSeconds(seconds, nanos), instant, at.toLocalDate(),
        at.toLocalDateTime(), at.toLocalTime(), MonthDay.from(at), at, at.toOffsetTime(), period,
        Year.from(at), YearMonth.from(at), zone, offset, instant.atZone(zone));
  }

  private static void builtIn(Depot depot) throws Exception {
    var stamp = Timestamp.from(Instant.ofEpochSecond(-86401, 123456789));
    var properties = new Properties();
    properties.setProperty("size", "large");
    var others = new Depot.Others(new java.sql.Date(86400000), new Time(3600000), stamp,
        new UUID(-2, 7), properties, String.class);
    Check.equal(depot.echo(others), others);
    var nothing = new Depot.Others(null, null, null, null, null, null);
    Check.equal(depot.echo(nothing), nothing);

    var items = List.of("a", "b");
    var concurrent = new Depot.Concurrent(new ConcurrentLinkedDeque<>(items),
        new ConcurrentLinkedQueue<>(items), new ConcurrentSkipListSet<>(items),
        new CopyOnWriteArrayList<>(items), new CopyOnWriteArraySet<>(items),
        new LinkedTransferQueue<>(items), new ConcurrentSkipListMap<>(Map.of("a", 1, "b", 2)));
    Check.equal(depot.echo(concurrent).toString(), concurrent.toString());
  }

  private static void custom(Depot depot) throws Exception {
    var external = new Depot.External();
    external.count = 4;
    external.label = "e";
    var forms = new Depot.Forms(
        new Depot.Guarded(), new Depot.Flat(), external, new Depot.Money(250), new Depot.Varying());
    Check.equal(depot.echo(forms).toString(), forms.toString());

    var chain = new Depot.Chain("a", new ArrayList<>(List.of(new Depot.Chain("b", List.of()))));
    Check.equal(depot.echo(chain), chain);
    var mixed = new HashMap<String, Object>(Map.of("n", 1, "s", "x", "c", chain, "t", Year.of(7)));
    mixed.put("none", null);
    Check.equal(depot.echo(mixed), mixed);
    Check.equal(depot.execute(new Depot.Twice(21)), 42);
    Check.equal(
        depot.keep(new Depot.Circle(2)).toString(), "[shape of radius 2.0, shape of no size]");
    Check.equal(Check.fails(Depot.Short.class, "too few", () -> depot.take(6)).left, 5);
  }

  private static void objects(Depot depot) throws Exception {
    var counter = depot.open(7);
    Check.equal(counter.next(), 7L);
    Check.equal(depot.read(counter), 8L);
    Check.equal(counter.next(), 9L);
    Depot.Oracle oracle = question -> question + " not";
    UnicastRemoteObject.exportObject(oracle, 0);
    Check.equal(depot.ask(oracle), "why not");
  }
}
