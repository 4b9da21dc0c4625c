import java.nio.file.Files;
import java.nio.file.Path;
import java.rmi.ConnectException;
import java.rmi.registry.LocateRegistry;
import java.rmi.server.UnicastRemoteObject;
import java.security.KeyFactory;
import java.security.KeyStore;
import java.security.cert.Certificate;
import java.security.cert.CertificateFactory;
import java.security.spec.PKCS8EncodedKeySpec;
import java.util.Base64;
import javax.net.ssl.KeyManagerFactory;
import javax.net.ssl.SSLContext;
import javax.net.ssl.TrustManagerFactory;
import javax.rmi.ssl.SslRMIClientSocketFactory;
import javax.rmi.ssl.SslRMIServerSocketFactory;

/**
 * A listener that serves only those who show a certificate. It takes the host's port, and PEM files
 * of their authority and of its own certificate and key.
 */
final class SecureClient implements Legacy.Ear {
  private SecureClient() {}

  @Override
  public void heard(String line) {}

  @Override
  public long ask(String question, int tries) {
    return tries;
  }

  @Override
  public Legacy.Ear other() {
    return this;
  }

  public static void main(String[] args) {
    Check.main(() -> {
      SSLContext.setDefault(context(Path.of(args[1]), Path.of(args[2])));
      var sockets = new SslRMIClientSocketFactory();
      var ear = new SecureClient();
      UnicastRemoteObject.exportObject(
          ear, 0, sockets, new SslRMIServerSocketFactory(null, null, true));
      var registry = LocateRegistry.getRegistry("127.0.0.1", Integer.parseInt(args[0]), sockets);
      ((Legacy) registry.lookup("operators")).keep(ear);
      var tenants = (Legacy) registry.lookup("tenants");
      Check.fails(ConnectException.class, "cannot call the Java object", () -> tenants.keep(ear));
    });
  }

  static SSLContext context(Path authority, Path own) throws Exception {
    var encoded = Files.readString(own).split("-----(BEGIN|END) PRIVATE KEY-----")[1];
    var key = new PKCS8EncodedKeySpec(Base64.getMimeDecoder().decode(encoded));
    var password = new char[0];
    var store = KeyStore.getInstance("JKS");
    store.load(null, null);
    store.setCertificateEntry("authority", certificate(authority));
    store.setKeyEntry("own", KeyFactory.getInstance("EC").generatePrivate(key), password,
        new Certificate[] {certificate(own)});
    var keys = KeyManagerFactory.getInstance("SunX509");
    keys.init(store, password);
    var trust = TrustManagerFactory.getInstance("PKIX");
    trust.init(store);
    var context = SSLContext.getInstance("TLS");
    context.init(keys.getKeyManagers(), trust.getTrustManagers(), null);
    return context;
  }

  private static Certificate certificate(Path file) throws Exception {
    try (var bytes = Files.newInputStream(file)) {
      return CertificateFactory.getInstance("X.509").generateCertificate(bytes);
    }
  }
}
