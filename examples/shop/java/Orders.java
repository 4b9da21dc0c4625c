package shop;

import java.rmi.Remote;
import java.rmi.RemoteException;
import java.time.LocalDate;

public interface Orders extends Remote {
  Order place(String item, int count, LocalDate due) throws RemoteException, SoldOutException;
}
