//! A web server for the demo: a few fixed files, on loopback, until the process ends.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::time::Duration;

const MAX_REQUEST: u64 = 16 << 10;
const TIMEOUT: Duration = Duration::from_secs(10);

/// Serves each body at its path, and returns the server's origin.
pub(crate) fn serve(files: Vec<(&'static str, Vec<u8>)>) -> io::Result<String> {
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let origin = format!("http://{}", listener.local_addr()?);
    std::thread::spawn(move || {
        for stream in listener.incoming().flatten() {
            // The client reports its own failure.
            answer(&stream, &files).ok();
        }
    });
    Ok(origin)
}

fn answer(mut stream: &TcpStream, files: &[(&str, Vec<u8>)]) -> io::Result<()> {
    stream.set_read_timeout(Some(TIMEOUT))?;
    stream.set_write_timeout(Some(TIMEOUT))?;
    let lines = BufReader::new(stream.take(MAX_REQUEST)).lines().map_while(Result::ok);
    let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
    let wanted = head.first().and_then(|line| line.split([' ', '?']).nth(1));
    let (status, body) = match files.iter().find(|(path, _)| Some(*path) == wanted) {
        Some((_, body)) => ("200 OK", body.as_slice()),
        None => ("404 Not Found", &[][..]),
    };
    let length = body.len();
    write!(stream, "HTTP/1.1 {status}\r\nContent-Length: {length}\r\nConnection: close\r\n\r\n")?;
    stream.write_all(body)
}
