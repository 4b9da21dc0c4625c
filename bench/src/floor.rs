//! The floor: a bare TCP echo between two processes, with blocking sockets and a length prefix.

use std::{
    io::{self, BufReader, Read, Write},
    net::{TcpListener, TcpStream},
    process::Command,
    time::{Duration, Instant},
};

use crate::{
    Result,
    load::{Log, Sample, check, pattern},
    process::{Process, TIMEOUT},
};

/// The argument that makes this program the echo server.
pub const SERVE: &str = "serve-tcp-echo";
/// The size of `add`'s arguments.
pub const SMALL: usize = 8;

pub struct Floor {
    server: Process,
    address: String,
    sockets: Vec<Socket>,
}

impl Floor {
    pub fn start() -> Result<Self> {
        let server = Process::start(Command::new(std::env::current_exe()?).arg(SERVE))?;
        Ok(Self { address: server.address()?, server, sockets: Vec::new() })
    }

    /// The median round trip of a small message, in microseconds.
    pub fn round_trip(&mut self, time: Duration) -> Result<f64> {
        Ok(self.round(SMALL, 1, time)?.p50_us)
    }

    /// Each caller has a thread and a socket.
    pub fn round(&mut self, size: usize, callers: usize, time: Duration) -> Result<Sample> {
        while self.sockets.len() < callers {
            let stream = TcpStream::connect(&self.address)?;
            self.sockets.push(Socket::new(stream)?);
        }
        let message = [&u32::try_from(size)?.to_le_bytes(), &pattern(size)[..]].concat();
        let (log, message) = (Log::new(time), &message);
        std::thread::scope(|scope| {
            let (done, logs) = std::sync::mpsc::channel();
            for socket in &mut self.sockets[..callers] {
                let (log, done) = (log.clone(), done.clone());
                scope.spawn(move || done.send(socket.repeat(message, log)).is_ok());
            }
            // A timeout on the sockets would add a timer to each read, and so raise the floor.
            let next = |_| logs.recv_timeout(time + TIMEOUT)?;
            let logs: Result<Vec<Log>> = (0..callers).map(next).collect();
            Ok(Sample::of(&logs.inspect_err(|_| self.server.kill())?))
        })
    }
}

pub fn serve() -> Result {
    let listener = TcpListener::bind("127.0.0.1:0")?;
    println!("listening on {}", listener.local_addr()?);
    loop {
        let mut socket = Socket::new(listener.accept()?.0)?;
        std::thread::spawn(move || -> io::Result<()> {
            loop {
                socket.read()?;
                socket.stream.get_mut().write_all(&socket.message)?;
            }
        });
    }
}

struct Socket {
    stream: BufReader<TcpStream>,
    /// The last message read, with its length prefix.
    message: Vec<u8>,
}

impl Socket {
    fn new(stream: TcpStream) -> io::Result<Self> {
        stream.set_nodelay(true)?;
        // Large enough that a batch of orders takes one read.
        Ok(Self { stream: BufReader::with_capacity(16 << 10, stream), message: vec![0; 4] })
    }

    fn repeat(&mut self, message: &[u8], mut log: Log) -> Result<Log> {
        while log.record(self.echo(message)?) {}
        Ok(log)
    }

    /// How long `message` took to come back.
    fn echo(&mut self, message: &[u8]) -> Result<Duration> {
        let started = Instant::now();
        self.stream.get_mut().write_all(message)?;
        self.read()?;
        let took = started.elapsed();
        check(self.message == message).map(|()| took)
    }

    fn read(&mut self) -> io::Result<()> {
        let mut length = [0; 4];
        self.stream.read_exact(&mut length)?;
        self.message.resize(4 + u32::from_le_bytes(length) as usize, 0);
        self.message[..4].copy_from_slice(&length);
        self.stream.read_exact(&mut self.message[4..])
    }
}
