package shop;

public final class SoldOutException extends Exception {
  private static final long serialVersionUID = 20090412;

  SoldOutException(String message) {
    super(message);
  }
}
