import java.io.BufferedReader;
import java.io.IOException;
import java.io.InputStreamReader;
import java.io.Serializable;
import java.net.InetAddress;
import java.net.ServerSocket;
import java.nio.charset.StandardCharsets;
import java.rmi.Naming;
import java.rmi.Remote;
import java.rmi.RemoteException;
import java.rmi.registry.LocateRegistry;
import java.rmi.registry.Registry;
import java.rmi.server.RMIServerSocketFactory;
import java.rmi.server.UnicastRemoteObject;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.List;
import java.util.concurrent.CountDownLatch;
import java.util.concurrent.ExecutorService;
import java.util.concurrent.Executors;
import java.util.concurrent.Future;

/**
 * The work of {@code bench/wit/echo.wit} on the JDK's RMI.
 *
 * <p>{@code serve} prints where it listens. {@code call ADDRESS} reads lines of {@code WORK CALLERS
 * SECONDS}, and answers each with the figures of one round, timed as {@code bench/src/load.rs}
 * does.
 */
public final class RmiPeer {
  /** Threads outlive their round, since Linux lists the processor time of live threads only. */
  private static final ExecutorService CALLERS = Executors.newCachedThreadPool(task -> {
    var thread = new Thread(task);
    thread.setDaemon(true);
    return thread;
  });

  private RmiPeer() {}

  public static void main(String[] args) throws Exception {
    if (args.length == 1 && args[0].equals("serve")) {
      serve();
    } else if (args.length == 2 && args[0].equals("call")) {
      rounds((Echo) Naming.lookup("//" + args[1] + "/echo"));
    } else {
      throw new IllegalArgumentException("usage: RmiPeer serve|call ADDRESS");
    }
  }

  record Order(long id, String customer, int quantity, double price, List<String> tags)
      implements Serializable {}

  interface Echo extends Remote {
    int add(int a, int b) throws RemoteException;

    List<Order> orders(List<Order> batch) throws RemoteException;

    byte[] bytes(byte[] data) throws RemoteException;
  }

  private static final class Mirror implements Echo {
    @Override
    public int add(int a, int b) {
      return a + b;
    }

    @Override
    public List<Order> orders(List<Order> batch) {
      return batch;
    }

    @Override
    public byte[] bytes(byte[] data) {
      return data;
    }
  }

  /** Listens on loopback alone, and remembers the port that the system chose. */
  private static final class Loopback implements RMIServerSocketFactory {
    private volatile int chosen;

    @Override
    public ServerSocket createServerSocket(int port) throws IOException {
      var socket = new ServerSocket(port, 1024, InetAddress.getByName("127.0.0.1"));
      chosen = socket.getLocalPort();
      return socket;
    }
  }

  private static void serve() throws Exception {
    System.setProperty("java.rmi.server.hostname", "127.0.0.1");
    var sockets = new Loopback();
    Registry registry = LocateRegistry.createRegistry(0, null, sockets);
    int port = sockets.chosen;
    // Bound by itself and not by its stub, the object cannot be collected.
    var mirror = new Mirror();
    UnicastRemoteObject.exportObject(mirror, 0, null, sockets);
    registry.bind("echo", mirror);
    System.out.println("listening on 127.0.0.1:" + port);
    new CountDownLatch(1).await();
  }

  /** Makes a call and checks its answer. Returns the nanoseconds that the call alone took. */
  private interface Call {
    long make() throws RemoteException;
  }

  private static Call callFor(String work, Echo echo) {
    switch (work) {
      case "add":
        return () -> {
          long started = System.nanoTime();
          int first = (int) (started % 4096);
          int sum = echo.add(first, 22);
          return checked(System.nanoTime() - started, sum == first + 22);
        };
      case "orders":
        var batch = new ArrayList<Order>();
        for (int at = 0; at < 100; at++) {
          batch.add(new Order(at, "customer-" + at, at % 7, at * 1.25, List.of("new", "priority")));
        }
        return () -> {
          long started = System.nanoTime();
          List<Order> answer = echo.orders(batch);
          return checked(System.nanoTime() - started, answer.equals(batch));
        };
      case "bytes":
        var data = new byte[1 << 20];
        for (int at = 0; at < data.length; at++) {
          data[at] = (byte) (at % 251);
        }
        return () -> {
          long started = System.nanoTime();
          byte[] answer = echo.bytes(data);
          return checked(System.nanoTime() - started, Arrays.equals(answer, data));
        };
      default:
        throw new IllegalArgumentException("there is no work named " + work);
    }
  }

  private static long checked(long took, boolean right) {
    if (!right) {
      throw new IllegalStateException("an answer was wrong");
    }
    return took;
  }

  private static void rounds(Echo echo) throws Exception {
    var lines = new BufferedReader(new InputStreamReader(System.in, StandardCharsets.UTF_8));
    for (String line = lines.readLine(); line != null; line = lines.readLine()) {
      String[] words = line.split(" ");
      long nanos = Math.round(Double.parseDouble(words[2]) * 1e9);
      System.out.println(round(callFor(words[0], echo), Integer.parseInt(words[1]), nanos));
    }
  }

  /** One caller's timed calls, when the last one ended, and the number of all its calls. */
  private record Log(long[] nanos, long last, long calls) {}

  private static String round(Call call, int callers, long time) throws Exception {
    long from = System.nanoTime() + time / 5;
    var running = new ArrayList<Future<Log>>();
    while (running.size() < callers) {
      running.add(CALLERS.submit(() -> repeat(call, from, from + time)));
    }
    var logs = new ArrayList<Log>();
    for (var caller : running) {
      logs.add(caller.get());
    }
    long[] all = logs.stream().flatMapToLong(log -> Arrays.stream(log.nanos())).sorted().toArray();
    long span = callers == 1 ? Arrays.stream(all).sum()
                             : logs.stream().mapToLong(Log::last).max().orElseThrow() - from;
    long calls = logs.stream().mapToLong(Log::calls).sum();
    return micros(all, 0.5) + " " + micros(all, 0.99) + " " + all.length * 1e9 / span + " " + calls;
  }

  private static Log repeat(Call call, long from, long until) throws RemoteException {
    var nanos = new long[1024];
    int count = 0;
    long calls = 0;
    long now;
    do {
      long took = call.make();
      now = System.nanoTime();
      calls++;
      if (now > from) {
        if (count == nanos.length) {
          nanos = Arrays.copyOf(nanos, count * 2);
        }
        nanos[count++] = took;
      }
    } while (now < until || count < 3);
    return new Log(Arrays.copyOf(nanos, count), now, calls);
  }

  private static double micros(long[] sorted, double share) {
    return sorted[(int) Math.round((sorted.length - 1) * share)] / 1e3;
  }
}
