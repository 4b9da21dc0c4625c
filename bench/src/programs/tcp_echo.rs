//! The floor: a bare TCP echo between two processes, with a thread for each socket and a length prefix.

use std::{
    io::{self, BufReader, Read, Write},
    net::{TcpListener, TcpStream},
    str::FromStr,
    sync::{
        Arc,
        mpsc::{Sender, channel},
    },
    thread,
    time::{Duration, Instant},
};

use farcall_client::generated::encode;
use rustix::{
    io::Errno,
    net::{RecvFlags, recv},
};

use crate::{
    Result,
    guests::orders,
    load::{Log, Sample, Work, answer_rounds, check, pattern},
};

/// How long a polling reader goes on trying before it sleeps.
const POLL_TIME: Duration = Duration::from_micros(100);

/// What a reader does while there is nothing to read.
#[derive(Clone, Copy, PartialEq)]
pub enum Waiting {
    Sleeping,
    Polling,
}

impl FromStr for Waiting {
    type Err = String;

    fn from_str(name: &str) -> std::result::Result<Self, String> {
        match name {
            "sleeping" => Ok(Self::Sleeping),
            "polling" => Ok(Self::Polling),
            _ => Err(format!("expected `sleeping` or `polling`, not `{name}`")),
        }
    }
}

pub fn serve(waiting: Waiting) -> Result {
    let listener = TcpListener::bind("127.0.0.1:0")?;
    println!("listening on {}", listener.local_addr()?);
    loop {
        let mut socket = Socket::new(listener.accept()?.0, waiting)?;
        thread::spawn(move || -> io::Result<()> {
            loop {
                socket.read()?;
                socket.reader.get_mut().stream.write_all(&socket.message)?;
            }
        });
    }
}

pub fn call(waiting: Waiting, address: &str) -> Result {
    let (done, logs) = channel();
    let mut callers = Vec::new();
    answer_rounds(|round| {
        while callers.len() < round.callers {
            let socket = Socket::new(TcpStream::connect(address)?, waiting)?;
            callers.push(start_caller(socket, done.clone()));
        }
        let size = size_of_arguments(round.work);
        let message: Arc<[u8]> =
            [&u32::try_from(size)?.to_le_bytes(), &pattern(size)[..]].concat().into();
        let log = Log::new(round.time);
        for caller in &callers[..round.callers] {
            caller.send((message.clone(), log.clone()))?;
        }
        Ok(Sample::of(&logs.iter().take(round.callers).collect::<Result<Vec<_>>>()?))
    })
}

/// The thread outlives its round, since `/proc` lists the processor time of live threads only.
fn start_caller(mut socket: Socket, done: Sender<Result<Log>>) -> Sender<(Arc<[u8]>, Log)> {
    let (caller, rounds) = channel::<(Arc<[u8]>, Log)>();
    thread::spawn(move || {
        rounds.iter().all(|(message, log)| done.send(socket.repeat(&message, log)).is_ok())
    });
    caller
}

fn size_of_arguments(work: Work) -> usize {
    match work {
        Work::Add => size_of::<[i32; 2]>(),
        Work::Orders => encode(&orders(Work::ORDERS)).bytes.len(),
        Work::Bytes => Work::BYTES,
    }
}

struct Socket {
    reader: BufReader<Reader>,
    /// The last message read, with its length prefix.
    message: Vec<u8>,
}

impl Socket {
    fn new(stream: TcpStream, waiting: Waiting) -> io::Result<Self> {
        stream.set_nodelay(true)?;
        // Large enough that a batch of orders takes one read.
        let reader = BufReader::with_capacity(16 << 10, Reader { stream, waiting });
        Ok(Self { reader, message: vec![0; 4] })
    }

    fn repeat(&mut self, message: &[u8], mut log: Log) -> Result<Log> {
        while log.record(self.echo(message)?) {}
        Ok(log)
    }

    /// How long `message` took to come back.
    fn echo(&mut self, message: &[u8]) -> Result<Duration> {
        let started = Instant::now();
        self.reader.get_mut().stream.write_all(message)?;
        self.read()?;
        let took = started.elapsed();
        check(self.message == message).map(|()| took)
    }

    fn read(&mut self) -> io::Result<()> {
        let mut length = [0; 4];
        self.reader.read_exact(&mut length)?;
        self.message.resize(4 + u32::from_le_bytes(length) as usize, 0);
        self.message[..4].copy_from_slice(&length);
        self.reader.read_exact(&mut self.message[4..])
    }
}

struct Reader {
    stream: TcpStream,
    waiting: Waiting,
}

impl Read for Reader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.waiting == Waiting::Polling {
            let started = Instant::now();
            while started.elapsed() < POLL_TIME {
                match recv(&self.stream, &mut *buffer, RecvFlags::DONTWAIT) {
                    Ok((length, _)) => return Ok(length),
                    // The other end may be waiting for this core.
                    Err(Errno::AGAIN) => thread::yield_now(),
                    Err(error) => return Err(error.into()),
                }
            }
        }
        self.stream.read(buffer)
    }
}
