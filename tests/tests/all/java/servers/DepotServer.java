import java.io.IOException;
import java.io.InputStream;
import java.io.Serializable;
import java.net.Socket;
import java.rmi.RemoteException;
import java.rmi.registry.LocateRegistry;
import java.rmi.server.RMIClientSocketFactory;
import java.rmi.server.UnicastRemoteObject;
import java.time.Duration;
import java.time.Instant;
import java.util.List;
import java.util.Map;
import java.util.concurrent.atomic.AtomicLong;

/** Serves `depot` in a registry of its own, on the port that it is given. */
final class DepotServer implements Depot {
  private static final DepotServer SERVER = new DepotServer();
  private static final DepotServer TIMED = new DepotServer();
  private final AtomicLong count = new AtomicLong();
  private final Counter counter = count::getAndIncrement;

  private DepotServer() {}

  private record Timed() implements RMIClientSocketFactory, Serializable {
    @Override
    public Socket createSocket(String host, int port) throws IOException {
      return new Socket(host, port);
    }
  }

  public static void main(String[] args) throws Exception {
    var registry = LocateRegistry.createRegistry(Integer.parseInt(args[0]));
    UnicastRemoteObject.exportObject(SERVER.counter, 0);
    registry.bind("depot", UnicastRemoteObject.exportObject(SERVER, 0));
    registry.bind("timed", UnicastRemoteObject.exportObject(TIMED, 0, new Timed(), null));
    System.out.println("ready");
  }

  @Override
  public Times echo(Times value) {
    return value;
  }

  @Override
  public Others echo(Others value) {
    return value;
  }

  @Override
  public Concurrent echo(Concurrent value) {
    return value;
  }

  @Override
  public Forms echo(Forms value) {
    return value;
  }

  @Override
  public Chain echo(Chain value) {
    return value;
  }

  @Override
  public Map<String, Object> echo(Map<String, Object> value) {
    return value;
  }

  @Override
  public List<Shape> keep(Shape value) {
    return List.of(value, new Dot());
  }

  @Override
  public <T> T execute(Task<T> task) {
    return task.run();
  }

  @Override
  public Instant later(Instant from, Duration by) {
    return from.plus(by);
  }

  @Override
  public int take(int count) throws Short {
    if (count > 5) {
      throw new Short(5);
    }
    return 5 / count;
  }

  @Override
  public Counter open(long first) {
    count.set(first);
    return counter;
  }

  @Override
  public long read(Counter counter) throws RemoteException {
    return counter.next();
  }

  @Override
  public String ask(Oracle oracle) throws RemoteException {
    return oracle.answer("why");
  }

  @Override
  public void upload(InputStream bytes) {}
}
