package shop;

import java.rmi.Remote;
import java.rmi.RemoteException;

public interface Stock extends Remote {
  int left(String item) throws RemoteException;

  void fill(String item, int count) throws RemoteException;

  /** Takes nothing unless there is enough. */
  boolean take(String item, int count) throws RemoteException;
}
