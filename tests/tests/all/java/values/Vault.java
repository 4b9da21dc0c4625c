import java.io.IOException;
import java.io.ObjectOutputStream;
import java.io.Serializable;
import java.rmi.Remote;
import java.rmi.RemoteException;
import java.sql.Timestamp;
import java.time.Duration;
import java.time.Period;
import java.time.ZonedDateTime;
import java.util.List;
import java.util.Properties;
import java.util.UUID;
import java.util.concurrent.ConcurrentLinkedQueue;

/** The classes that the guest `java-values` is mapped onto. */
public interface Vault extends Remote {
  String show(Values value) throws RemoteException;

  String show(Route value) throws RemoteException;

  long add(int a, long b) throws RemoteException;

  void keep(Serializable value) throws RemoteException;

  Object kept() throws RemoteException;

  List<String> labels() throws RemoteException;

  Object forge(byte[] bytes) throws RemoteException;

  record Values(ZonedDateTime zoned, Period period, Duration duration, Timestamp stamp, UUID id,
      Properties properties, ConcurrentLinkedQueue<String> queue, Flat flat)
      implements Serializable {}

  final class Flat implements Serializable {
    private static final long serialVersionUID = 1;

    private void writeObject(ObjectOutputStream out) throws IOException {
      out.writeByte(2);
      out.writeLong(9);
      out.writeUTF("nine");
    }
  }

  class Route implements Serializable {
    private static final long serialVersionUID = 1;
    String routeID = "R1";
    int stops = 4;
  }

  final class Express extends Route {
    private static final long serialVersionUID = 1;
    int fare = 3;
  }

  /** It writes what no map says. */
  final class Packed extends Route {
    private static final long serialVersionUID = 1;
    String unwritten;

    private void writeObject(ObjectOutputStream out) throws IOException {
      out.writeInt(7);
    }
  }

  final class Link implements Serializable {
    private static final long serialVersionUID = 1;
    final String label;
    Link next;

    Link(String label) {
      this.label = label;
    }
  }
}
