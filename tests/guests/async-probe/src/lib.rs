//! A guest that uses WASI 0.3, beside the 0.2 of its standard library.

use std::fmt::Debug;

use farcall_guest::futures::future::join;
use farcall_guest::http::Request;
use wasip3::filesystem::types::{Descriptor, DescriptorFlags, OpenFlags, PathFlags};
use wasip3::sockets::types::{
    IpAddressFamily, IpSocketAddress, Ipv4SocketAddress, TcpSocket, UdpSocket,
};
use wasip3::{cli, filesystem::preopens, sockets::ip_name_lookup};

farcall_guest::service!(Probe);

struct Probe;

fn text(error: impl Debug) -> String {
    format!("{error:?}")
}

fn folder() -> Result<Descriptor, String> {
    Ok(preopens::get_directories().into_iter().next().ok_or("no folder")?.0)
}

fn loopback(port: u16) -> IpSocketAddress {
    IpSocketAddress::Ipv4(Ipv4SocketAddress { port, address: (127, 0, 0, 1) })
}

/// Writes `bytes` to a stream that `consume` takes.
async fn feed<F: IntoFuture>(
    bytes: Vec<u8>,
    consume: impl FnOnce(farcall_guest::StreamReader<u8>) -> F,
) -> F::Output {
    let (mut writer, reader) = wasip3::wit_stream::new();
    join(consume(reader).into_future(), async move { writer.write_all(bytes).await }).await.0
}

impl Guest for Probe {
    async fn read_file(path: String) -> Result<String, String> {
        let (folder, follow) = (folder()?, PathFlags::SYMLINK_FOLLOW);
        let file = folder.open_at(follow, path, OpenFlags::empty(), DescriptorFlags::READ).await;
        let file = file.map_err(text)?;
        let (bytes, outcome) = file.read_via_stream(0);
        let bytes = bytes.collect().await;
        outcome.await.map_err(text)?;
        String::from_utf8(bytes).map_err(text)
    }

    async fn write_file(path: String, size: u32) -> Result<(), String> {
        let (folder, flags) = (folder()?, PathFlags::empty());
        let file = folder.open_at(flags, path, OpenFlags::CREATE, DescriptorFlags::WRITE).await;
        let file = file.map_err(text)?;
        feed(vec![b'x'; size as usize], |bytes| file.write_via_stream(bytes, 0)).await.map_err(text)
    }

    async fn list_folder() -> Result<Vec<String>, String> {
        let folder = folder()?;
        let (entries, outcome) = folder.read_directory();
        let mut names = Vec::from_iter(entries.collect().await.into_iter().map(|it| it.name));
        names.sort();
        outcome.await.map(|()| names).map_err(text)
    }

    async fn resolve(name: String) -> Result<u32, String> {
        Ok(ip_name_lookup::resolve_addresses(name).await.map_err(text)?.len() as u32)
    }

    async fn exchange(port: u16, sent: String) -> Result<String, String> {
        let socket = TcpSocket::create(IpAddressFamily::Ipv4).map_err(text)?;
        socket.connect(loopback(port)).await.map_err(text)?;
        feed(sent.into(), |bytes| socket.send(bytes)).await.map_err(text)?;
        String::from_utf8(socket.receive().0.collect().await).map_err(text)
    }

    async fn listen() -> Result<(), String> {
        let socket = TcpSocket::create(IpAddressFamily::Ipv4).map_err(text)?;
        socket.listen().map(drop).map_err(text)
    }

    async fn open_udp() -> Result<(), String> {
        let socket = UdpSocket::create(IpAddressFamily::Ipv4).map_err(text)?;
        socket.bind(loopback(0)).map_err(text)
    }

    async fn fetch(method: String, url: String, body: String) -> Result<String, String> {
        Ok(Request::new(&method, &url).with_body(body).send_async().await?.text())
    }

    async fn print(line: String) {
        _ = feed(format!("{line}\n").into(), cli::stdout::write_via_stream).await;
    }

    async fn environment() -> Vec<(String, String)> {
        cli::environment::get_environment()
    }

    async fn random(size: u64) -> u32 {
        wasip3::random::random::get_random_bytes(size).len() as u32
    }
}
