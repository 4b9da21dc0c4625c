import java.nio.file.Path;
import java.rmi.registry.LocateRegistry;
import java.util.List;
import javax.net.ssl.SSLContext;
import javax.rmi.ssl.SslRMIClientSocketFactory;

/** Takes a host's plain port and its TLS one, and PEM files as `SecureClient` does. */
final class NamedClient {
  private NamedClient() {}

  public static void main(String[] args) {
    Check.main(() -> {
      SSLContext.setDefault(SecureClient.context(Path.of(args[2]), Path.of(args[3])));
      var plain = LocateRegistry.getRegistry("localhost", Integer.parseInt(args[0]));
      var secure = LocateRegistry.getRegistry(
          "localhost", Integer.parseInt(args[1]), new SslRMIClientSocketFactory());
      Check.holds(secure.lookup("legacy").toString(), "localhost:" + args[1]);
      for (var registry : List.of(plain, secure)) {
        Check.equal(((Legacy) registry.lookup("legacy")).show(List.of("a")), "[\"a\"]");
      }
    });
  }
}
