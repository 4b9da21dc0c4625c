//! Takes an accepted socket to its session, which is a new one or the one that it resumes.

use std::{
    pin::Pin,
    sync::{Arc, Weak},
};

use farcall_wire::{
    Address, Error, ErrorKind, Malformed,
    protocol::{Frame, GREETING, Hello},
};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite};

use super::{
    Link,
    driver::{GREETING_TIME, Stream, check_greeting},
    session::{NewConnection, Task, say_goodbye, write_and_close},
};
use crate::hosting::prelude::*;
use crate::{Caller, Client, caller::Connection};

const MAX_HELLO: usize = 1024;

const NOT_HTTP: &str = "HTTP/1.1 400 Bad Request\r\ncontent-type: text/plain\r\nconnection: close\r\n\r\n\
    This port speaks farcall's own protocol, not HTTP. Try `farcall list` with its address.\n";

enum NoHello {
    /// The peer closed the connection.
    Closed,
    /// The peer speaks HTTP, and is answered in it.
    Http,
    Refused(Error),
}

/// How a host hands its accepted sockets to a [`Client`].
#[easy_ext::ext(ServeExt)]
#[allow(async_fn_in_trait)]
pub impl Client {
    /// Serves a connection that was accepted from `peer` at `local`.
    async fn serve(
        self,
        stream: impl AsyncRead + AsyncWrite + Send + 'static,
        peer: Option<Address>,
        local: Option<Address>,
    ) {
        self.serve_connection(Box::pin(stream), Connection::new(peer, local, None)).await;
    }

    /// As [`serve`](Self::serve), for a connection of which more is known.
    async fn serve_connection(self, mut stream: Pin<Box<dyn Stream>>, connection: Arc<Connection>) {
        let hello =
            self.while_greeting(tokio::time::timeout(GREETING_TIME, read_hello(&mut stream)));
        let late = || {
            NoHello::Refused(
                ErrorKind::Limit
                    .error(format!("the connection did not greet within {GREETING_TIME:?}")),
            )
        };
        let hello = match Box::pin(hello).await {
            Some(in_time) => in_time.unwrap_or_else(|_| Err(late())),
            None => Err(NoHello::Refused(self.too_many_connections())),
        };
        let caller = Caller::remote(connection.clone());
        let (stream, refusal) = match hello {
            Ok(hello) => {
                match self
                    .join_session(hello, NewConnection { stream, connection, hello: Some(hello) })
                {
                    Joined::New(task, arrival) => return task.keep_serving(arrival).await,
                    Joined::Resumed => return,
                    Joined::Refused(arrival, refusal) => (arrival.stream, refusal),
                }
            }
            Err(NoHello::Closed) => return,
            Err(NoHello::Http) => return write_and_close(stream, NOT_HTTP.as_bytes()).await,
            Err(NoHello::Refused(refusal)) => (stream, refusal),
        };
        self.refused(&caller, "connect", &refusal);
        Self::refuse_connection(stream, refusal).await;
    }

    /// Tells a client that has yet to greet why it is not served.
    async fn refuse_connection(stream: Pin<Box<dyn Stream>>, refusal: Error) {
        say_goodbye(stream, GREETING.to_vec(), Some(refusal)).await;
    }

    /// Runs `greeting`, unless so many newer connections arrive first that it has to make way.
    /// Connections that never greet therefore cannot keep out those that do.
    async fn while_greeting<T>(&self, greeting: impl Future<Output = T>) -> Option<T> {
        self.admission().while_greeting(self.options().hosting.max_connections, greeting).await
    }
}

impl Client {
    fn join_session(&self, hello: Hello, arrival: NewConnection) -> Joined {
        let mut accepted = self.accepted().lock();
        if let Some(link) = accepted.get(&hello.session).and_then(Weak::upgrade) {
            let mut state = link.lock();
            // An older connection's `Keep` frames are stale, and would release what has been lent
            // since.
            if hello.attempt < state.attempt {
                let why = "a later connection of this session has been served";
                return Joined::Refused(arrival, ErrorKind::Unreachable.error(why));
            }
            (state.attempt, state.arrival) = (hello.attempt, Some(arrival));
            drop((state, accepted));
            link.wake_task();
            return Joined::Resumed;
        }
        if self.is_draining() {
            return Joined::Refused(
                arrival,
                ErrorKind::Unreachable.error("the host is shutting down"),
            );
        }
        if !self.admission().admits(
            &arrival.connection,
            accepted.len(),
            self.options().hosting.max_connections,
        ) {
            return Joined::Refused(arrival, self.too_many_connections());
        }
        let link = Link::new(self.clone(), None, hello.session);
        link.lock().running = true;
        link.lock().attempt = hello.attempt;
        accepted.insert(hello.session, Arc::downgrade(&link));
        Joined::New(Task(Some(link)), arrival)
    }

    fn too_many_connections(&self) -> Error {
        ErrorKind::Overloaded
            .error(format!(
                "the host has its {} connections",
                self.options().hosting.max_connections
            ))
            .with_help("try again, or raise max-connections under [host] in its config")
    }
}

enum Joined {
    New(Task, NewConnection),
    Resumed,
    Refused(NewConnection, Error),
}

/// Reads no byte past the hello, so the driver starts at a frame.
async fn read_hello(stream: &mut Pin<Box<dyn Stream>>) -> Result<Hello, NoHello> {
    let mut start = [0; GREETING.len() + 4];
    let mut filled = 0;
    while filled < start.len() {
        filled += stream
            .read(&mut start[filled..])
            .await
            .ok()
            .filter(|count| *count > 0)
            .ok_or(NoHello::Closed)?;
        let like_http = start[..filled.min(3)].iter().all(u8::is_ascii_uppercase);
        check_greeting(&start[..filled])
            .map_err(|why| if like_http { NoHello::Http } else { NoHello::Refused(why) })?;
    }
    let mut frame = start[GREETING.len()..].to_vec();
    let no_hello = || NoHello::Refused(Malformed("the first frame is not a hello").into());
    frame.resize(
        Frame::measure(&frame)
            .ok()
            .flatten()
            .filter(|size| *size <= MAX_HELLO)
            .ok_or_else(no_hello)?,
        0,
    );
    stream.read_exact(&mut frame[4..]).await.map_err(|_| NoHello::Closed)?;
    match Frame::parse(&frame) {
        Ok(Frame::Hello(hello)) => Ok(hello),
        _ => Err(no_hello()),
    }
}
