//! A loopback port that stays one test's own, also while nothing listens there.

use std::net::SocketAddr;

use tokio::net::TcpSocket;

/// A free port. Connections to it are refused until a server is told to listen there.
pub struct Port {
    address: SocketAddr,
    _reservation: Option<TcpSocket>,
}

impl Port {
    /// Reserves a port that the system picks.
    pub fn reserve() -> Self {
        let socket = TcpSocket::new_v4().unwrap();
        socket.set_reuseaddr(true).unwrap();
        socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
        // Only Linux lets a server listen beside a socket that is merely bound.
        let address = socket.local_addr().unwrap();
        Self { address, _reservation: cfg!(target_os = "linux").then_some(socket) }
    }

    /// The address, as `127.0.0.1:PORT`.
    pub fn address(&self) -> String {
        self.address.to_string()
    }

    /// The port's number.
    pub fn number(&self) -> u16 {
        self.address.port()
    }
}
