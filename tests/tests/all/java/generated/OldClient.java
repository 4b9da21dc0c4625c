import example.reminders.Cart;
import example.reminders.Order;
import java.rmi.Naming;
import test.waker.Waker;

/** Calls services that have gained a field and a parameter since it was compiled. */
public final class OldClient {
  private OldClient() {}

  public static void main(String[] args) throws Exception {
    Cart cart = (Cart) Naming.lookup(args[0] + "/carts");
    System.out.println(cart.add(new Order("tea", 2)).items());
    System.out.println(((Waker) Naming.lookup(args[0] + "/waker")).tick(0));
  }
}
