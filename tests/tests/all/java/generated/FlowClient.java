import java.rmi.Naming;
import test.flow.Values;
import test.flow.Waits;

/** Calls async functions of a service whose other functions have streams. */
public class FlowClient {
  public static void main(String[] args) throws Exception {
    Values values = (Values) Naming.lookup(args[0]);
    System.out.println(values.add(1, 2));
    System.out.println(((Waits) values).sleep(5));
    System.out.println(values.newTicket(7).number());
  }
}
