import java.rmi.RemoteException;
import java.util.List;
import org.springframework.remoting.rmi.RmiProxyFactoryBean;
import org.springframework.remoting.rmi.RmiServiceExporter;

/** With a URL it is Spring's client, and with a port it is Spring's server. */
final class SpringClient {
  private SpringClient() {}

  /** An interface that knows nothing of RMI, as Spring's usually do. */
  public interface Plain {
    long add(int a, long b);
  }

  public static void main(String[] args) throws RemoteException {
    if (!args[0].startsWith("rmi:")) {
      serve(Integer.parseInt(args[0]));
      return;
    }
    Check.main(() -> {
      Check.equal(proxy(args[0], Plain.class).add(20, 22), 42L);
      var vault = proxy(args[0], Vault.class);
      VaultClient.typed(vault);
      vault.keep(new Vault.Link("a"));
      Check.equal(vault.labels(), List.of("a"));
      Check.equal(((Vault.Link) vault.kept()).label, "a");
    });
  }

  private static <T> T proxy(String url, Class<T> type) {
    var factory = new RmiProxyFactoryBean();
    factory.setServiceUrl(url);
    factory.setServiceInterface(type);
    factory.afterPropertiesSet();
    return type.cast(factory.getObject());
  }

  private static RmiServiceExporter exporter;

  private static void serve(int port) throws RemoteException {
    exporter = new RmiServiceExporter();
    exporter.setServiceName("plain");
    exporter.setServiceInterface(Plain.class);
    exporter.setService((Plain) Long::sum);
    exporter.setRegistryPort(port);
    exporter.setAlwaysCreateRegistry(true);
    exporter.afterPropertiesSet();
    System.out.println("ready");
  }
}
