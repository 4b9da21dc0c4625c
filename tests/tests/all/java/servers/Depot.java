import java.io.Externalizable;
import java.io.IOException;
import java.io.InputStream;
import java.io.ObjectInput;
import java.io.ObjectInputStream;
import java.io.ObjectOutput;
import java.io.ObjectOutputStream;
import java.io.Serializable;
import java.rmi.Remote;
import java.rmi.RemoteException;
import java.sql.Time;
import java.sql.Timestamp;
import java.time.Duration;
import java.time.Instant;
import java.time.LocalDate;
import java.time.LocalDateTime;
import java.time.LocalTime;
import java.time.MonthDay;
import java.time.OffsetDateTime;
import java.time.OffsetTime;
import java.time.Period;
import java.time.Year;
import java.time.YearMonth;
import java.time.ZoneId;
import java.time.ZoneOffset;
import java.time.ZonedDateTime;
import java.util.List;
import java.util.Map;
import java.util.Properties;
import java.util.UUID;
import java.util.concurrent.ConcurrentLinkedDeque;
import java.util.concurrent.ConcurrentLinkedQueue;
import java.util.concurrent.ConcurrentSkipListMap;
import java.util.concurrent.ConcurrentSkipListSet;
import java.util.concurrent.CopyOnWriteArrayList;
import java.util.concurrent.CopyOnWriteArraySet;
import java.util.concurrent.LinkedTransferQueue;

/** What `import java` is given. Each `echo` returns its argument. */
public interface Depot extends Store<Depot.Shape> {
  Times echo(Times value) throws RemoteException;

  Others echo(Others value) throws RemoteException;

  Concurrent echo(Concurrent value) throws RemoteException;

  Forms echo(Forms value) throws RemoteException;

  Chain echo(Chain value) throws RemoteException;

  Map<String, Object> echo(Map<String, Object> value) throws RemoteException;

  <T> T execute(Task<T> task) throws RemoteException;

  Instant later(Instant from, Duration by) throws RemoteException;

  int take(int count) throws RemoteException, Short;

  Counter open(long first) throws RemoteException;

  long read(Counter counter) throws RemoteException;

  String ask(Oracle oracle) throws RemoteException;

  void upload(InputStream bytes) throws RemoteException;

  interface Counter extends Remote {
    long next() throws RemoteException;
  }

  interface Oracle extends Remote {
    String answer(String question) throws RemoteException;
  }

  interface Task<T> extends Serializable {
    T run();
  }

  record Twice(int number) implements Task<Integer> {
    @Override
    public Integer run() {
      return number * 2;
    }
  }

  record Times(Duration duration, Instant instant, LocalDate date, LocalDateTime dateTime,
      LocalTime time, MonthDay day, OffsetDateTime offsetDateTime, OffsetTime offsetTime,
      Period period, Year year, YearMonth month, ZoneId zone, ZoneOffset offset,
      ZonedDateTime zoned) implements Serializable {}

  record Others(java.sql.Date date, Time time, Timestamp stamp, UUID id, Properties properties,
      Class<?> type) implements Serializable {}

  record Concurrent(ConcurrentLinkedDeque<String> deque, ConcurrentLinkedQueue<String> queue,
      ConcurrentSkipListSet<String> sorted, CopyOnWriteArrayList<String> list,
      CopyOnWriteArraySet<String> set, LinkedTransferQueue<String> transfer,
      ConcurrentSkipListMap<String, Integer> map) implements Serializable {}

  record Forms(Guarded guarded, Flat flat, External external, Money money, Varying varying)
      implements Serializable {}

  record Chain(String label, List<Chain> next) implements Serializable {}

  // These have no serialVersionUID, so that it is computed.
  @SuppressWarnings("serial")
  abstract class Shape implements Serializable {
    protected String name = "shape";
    static final List<String> UNITS = List.of("mm");
  }

  @SuppressWarnings("serial")
  final class Circle extends Shape {
    private final double radius;

    Circle(double radius) {
      this.radius = radius;
    }

    @Override
    public String toString() {
      return name + " of radius " + radius;
    }
  }

  @SuppressWarnings("serial")
  final class Dot extends Shape {
    @Override
    public String toString() {
      return name + " of no size";
    }
  }

  final class Short extends Exception {
    private static final long serialVersionUID = 4;
    final int left;

    Short(int left) {
      super("too few");
      this.left = left;
    }
  }

  /** Its `writeObject` writes the default fields. */
  final class Guarded implements Serializable {
    private static final long serialVersionUID = -7;
    private final String text = String.valueOf(new char[] {'g'});

    private void writeObject(ObjectOutputStream out) throws IOException {
      out.defaultWriteObject();
    }

    @Override
    public String toString() {
      return text;
    }
  }

  /** A flat sequence of writes. */
  final class Flat implements Serializable {
    private static final long serialVersionUID = 2;
    private transient long time = 9;
    private transient String route = "R1";
    private transient Integer stop = 3;

    private void writeObject(ObjectOutputStream out) throws IOException {
      out.writeShort(1);
      out.writeLong(time);
      out.writeUTF(route);
      out.writeObject(stop);
    }

    private void readObject(ObjectInputStream in) throws IOException, ClassNotFoundException {
      if (in.readShort() != 1) {
        throw new IOException("another version");
      }
      time = in.readLong();
      route = in.readUTF();
      stop = (Integer) in.readObject();
    }

    @Override
    public String toString() {
      return time + route + stop;
    }
  }

  final class External implements Externalizable {
    private static final long serialVersionUID = 3;
    int count;
    String label;

    public External() {}

    @Override
    public void writeExternal(ObjectOutput out) throws IOException {
      out.writeInt(count);
      out.writeObject(label);
    }

    @Override
    public void readExternal(ObjectInput in) throws IOException, ClassNotFoundException {
      count = in.readInt();
      label = (String) in.readObject();
    }

    @Override
    public String toString() {
      return count + label;
    }
  }

  /** It travels as a proxy. */
  final class Money implements Serializable {
    private static final long serialVersionUID = 5;
    private final long cents;

    Money(long cents) {
      this.cents = cents;
    }

    private Object writeReplace() {
      return new Proxy(Long.toString(cents));
    }

    @Override
    public String toString() {
      return cents + "c";
    }

    private static final class Proxy implements Serializable {
      private static final long serialVersionUID = 6;
      private final String amount;

      Proxy(String amount) {
        this.amount = amount;
      }

      private Object readResolve() {
        return new Money(Long.parseLong(amount));
      }
    }
  }

  /** Its form has a loop, so no map can describe it. */
  final class Varying implements Serializable {
    private static final long serialVersionUID = 8;
    private transient String letters = "xyz";

    private void writeObject(ObjectOutputStream out) throws IOException {
      out.defaultWriteObject();
      for (char letter : letters.toCharArray()) {
        out.writeChar(letter);
      }
      out.writeChar(0);
    }

    private void readObject(ObjectInputStream in) throws IOException, ClassNotFoundException {
      in.defaultReadObject();
      letters = "";
      for (char letter = in.readChar(); letter != 0; letter = in.readChar()) {
        letters += letter;
      }
    }

    @Override
    public String toString() {
      return letters;
    }
  }
}

interface Store<T> extends Remote {
  List<T> keep(T value) throws RemoteException;
}
