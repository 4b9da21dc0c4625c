package shop;

import java.math.BigDecimal;
import java.rmi.Remote;
import java.rmi.RemoteException;

public interface Catalog extends Remote {
  BigDecimal price(String item) throws RemoteException;
}
