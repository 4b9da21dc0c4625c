//! The capabilities as a guest's imports call them, on real files and loopback sockets.

use std::{net::SocketAddr, time::Duration};

use ::http::Request;
use farcall_wire::ErrorKind;
use http_body_util::{BodyExt as _, Empty};
use tokio::{
    io::{AsyncReadExt as _, AsyncWriteExt as _},
    net::TcpListener,
    task::JoinHandle,
};
use wasmtime::{
    Engine, Store,
    component::{Component, Resource},
};
use wasmtime_wasi::{
    filesystem::Descriptor,
    p2::{
        Pollable as _,
        bindings::{
            filesystem::types::{DescriptorFlags, ErrorCode as FsError, OpenFlags, PathFlags},
            sockets::network::{ErrorCode as SocketError, IpAddressFamily},
        },
    },
    sockets::SocketAddrUse,
};
use wasmtime_wasi_http::{Error as HttpError, RequestOptions, WasiHttpHooks as _};

use super::{log::Stream, *};

struct Data(Capabilities);

impl HasCapabilities for Data {
    fn capabilities(&mut self) -> &mut Capabilities {
        &mut self.0
    }
}

wasi_views!(Data);

fn permissions(policy: &str) -> Result<Arc<Permissions>> {
    let settings = BTreeMap::from([("MODE".to_owned(), "live".to_owned())]);
    let network = Arc::new(Network::new(Vec::new()));
    let log = crate::tenant::logbook::Logbook::new(None)
        .of(&"test".parse().unwrap(), &Default::default());
    Permissions::new(
        log,
        &policy.parse().unwrap(),
        &settings,
        network,
        Account::alone(&Default::default(), None),
        Arc::default(),
        None,
    )
}

fn instance(policy: &str) -> Capabilities {
    Capabilities::new(&permissions(policy).unwrap()).unwrap()
}

#[track_caller]
fn check_refusal(instance: &Capabilities, expected: &str) {
    let refusal = format!("{:?}", instance.last_refusal().unwrap());
    assert!(refusal.starts_with("denied: ") && refusal.contains(expected), "{refusal}");
}

async fn open(
    instance: &mut Capabilities,
    path: &str,
    flags: OpenFlags,
) -> Result<Resource<Descriptor>, FsError> {
    let (dir, _) = instance.directories().await.unwrap().remove(0);
    let (how, read) = (PathFlags::SYMLINK_FOLLOW, DescriptorFlags::READ);
    instance.open_at(dir, how, path.to_owned(), flags, read).await.unwrap()
}

/// Answers one request with `reply`, and gives all that it read once the client has gone.
async fn server(reply: &'static str) -> (SocketAddr, JoinHandle<String>) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    let task = tokio::spawn(async move {
        let (mut stream, mut seen) = (listener.accept().await.unwrap().0, Vec::new());
        while !seen.ends_with(b"\r\n\r\n") {
            seen.push(stream.read_u8().await.unwrap());
        }
        stream.write_all(reply.as_bytes()).await.unwrap();
        let _ = stream.read_to_end(&mut seen).await;
        String::from_utf8(seen).unwrap()
    });
    (address, task)
}

async fn get(
    instance: &mut Capabilities,
    url: String,
    options: RequestOptions,
) -> Result<String, HttpError> {
    let body = Empty::new().map_err(HttpError::from).boxed_unsync();
    let request = Request::get(url).header("host", "elsewhere.test").body(body).unwrap();
    let reply = instance.requests.send_request(request, Some(options), Box::new(async { Ok(()) }));
    let (response, _connection) = Box::into_pin(reply).await?;
    Ok(String::from_utf8(response.into_body().collect().await?.to_bytes().into()).unwrap())
}

#[tokio::test]
async fn the_shadows_are_what_a_guest_of_any_patch_version_calls() {
    for version in ["0.2.0", WASI_VERSION, "0.2.99"] {
        let guest = format!(
            r#"(component
                (import "wasi:filesystem/types@{version}" (instance $types
                    (export "descriptor" (type (sub resource)))))
                (alias export $types "descriptor" (type $descriptor))
                (import "wasi:filesystem/preopens@{version}" (instance $preopens
                    (export "descriptor" (type $d (eq $descriptor)))
                    (export "get-directories" (func (result (list (tuple (own $d) string)))))))
                (core module $libc
                    (memory (export "memory") 1)
                    (func (export "realloc") (param i32 i32 i32 i32) (result i32) i32.const 64))
                (core instance $libc (instantiate $libc))
                (core func $ask (canon lower (func $preopens "get-directories")
                    (memory (core memory $libc "memory")) (realloc (core func $libc "realloc"))))
                (core module $main
                    (import "" "ask" (func $ask (param i32)))
                    (func (export "run") (call $ask (i32.const 0))))
                (core instance $main (instantiate $main (with "" (instance (export "ask" (func $ask))))))
                (func (export "run") (canon lift (core func $main "run"))))"#
        );
        let engine = Engine::default();
        let mut linker = Linker::new(&engine);
        link(&mut linker).unwrap();
        let mut store = Store::new(&engine, Data(instance("")));
        let guest = Component::new(&engine, wat::parse_str(guest).unwrap()).unwrap();
        let guest = linker.instantiate_async(&mut store, &guest).await.unwrap();
        let run = guest.get_typed_func::<(), ()>(&mut store, "run").unwrap();
        run.call_async(&mut store, ()).await.unwrap();
        check_refusal(&store.data().0, "allow.dirs = [");
    }
}

#[test]
fn what_a_policy_names_must_be_there_at_bind() {
    let folder = tempfile::tempdir().unwrap();
    let missing = folder.path().join("missing").display().to_string();
    for (policy, expected) in [
        (format!("allow.dirs = {{ host = '{missing}', guest = '/' }}"), missing.as_str()),
        (format!("allow.secrets.KEY.file = '{missing}'"), &missing),
        ("allow.secrets.KEY.env = 'FARCALL_TEST_UNSET'".into(), "$FARCALL_TEST_UNSET"),
        ("allow.secrets.MODE.env = 'PATH'".into(), "both a setting and a secret"),
    ] {
        let error = permissions(&policy).and_then(|permissions| permissions.check()).unwrap_err();
        assert!(error.message().contains(expected), "{error}");
    }
}

#[tokio::test]
async fn a_read_only_folder_can_be_read_but_not_changed_or_left() {
    let folder = tempfile::tempdir().unwrap();
    let inner = folder.path().join("inner");
    std::fs::create_dir(&inner).unwrap();
    std::fs::write(inner.join("in"), "").unwrap();
    std::fs::write(folder.path().join("out"), "").unwrap();
    let policy = format!("allow.dirs = {{ host = '{}', guest = '/data' }}", inner.display());
    let mut guest = instance(&policy);

    assert!(open(&mut guest, "in", OpenFlags::empty()).await.is_ok());
    assert_eq!(
        open(&mut guest, "../out", OpenFlags::empty()).await.err(),
        Some(FsError::NotPermitted)
    );
    assert_eq!(guest.last_refusal(), None);
    assert_eq!(open(&mut guest, "new", OpenFlags::CREATE).await.err(), Some(FsError::NotPermitted));
    check_refusal(&guest, "guest = \"/data\", write = true");
}

#[tokio::test]
async fn open_files_and_sockets_are_bounded_and_closing_one_makes_room() {
    let folder = tempfile::tempdir().unwrap();
    let host = folder.path().display();
    let mut guest =
        instance(&format!("allow.dirs = {{ host = '{host}', guest = '/', write = true }}"));

    let mut files = Vec::new();
    while let Ok(file) = open(&mut guest, "file", OpenFlags::CREATE).await {
        files.push(file);
    }
    check_refusal(&guest, &format!("at most {} open files", files.len()));
    files.into_iter().for_each(|file| drop(guest.table.delete(file).unwrap()));
    assert!(open(&mut guest, "file", OpenFlags::empty()).await.is_ok());

    let mut socket = || guest.create_socket(IpAddressFamily::Ipv4).unwrap().ok();
    let sockets = std::iter::from_fn(&mut socket).count();
    check_refusal(&guest, &format!("at most {sockets} sockets"));
}

#[test]
fn handles_count_against_memory() {
    let mut guest = instance("limits.memory = '2MiB'");
    let full = std::iter::repeat_with(|| guest.table.push(())).find_map(Result::err).unwrap();
    assert_eq!(guest.handle_bytes(), 2 << 20);
    let trap = wasmtime::Error::from(full).context("in a WASI function");
    assert_eq!(limit_error(&trap).map(|error| error.kind()), Some(ErrorKind::Limit));
}

#[tokio::test]
async fn a_name_opens_only_its_own_addresses_at_its_own_port() {
    let mut guest = instance("allow.tcp = 'localhost:5432'");
    let may = |guest: &Capabilities, address: &str, purpose| {
        guest.resolved.allows(&guest.log, address.parse().unwrap(), purpose)
    };
    assert!(!may(&guest, "127.0.0.1:5432", SocketAddrUse::TcpConnect));
    assert_eq!(guest.look_up("db.localhost").unwrap().err(), Some(SocketError::AccessDenied));
    check_refusal(&guest, "tcp = [\"db.localhost:*\"]");

    let lookup = guest.look_up("LocalHost").unwrap().unwrap();
    let lookup = guest.table.get_mut(&lookup).unwrap();
    lookup.ready().await;
    assert!(lookup.next_address().unwrap().is_some());
    assert!(may(&guest, "127.0.0.1:5432", SocketAddrUse::TcpConnect));
    assert!(!may(&guest, "127.0.0.2:5432", SocketAddrUse::TcpConnect));
    assert!(!may(&guest, "127.0.0.1:5433", SocketAddrUse::TcpConnect));
    check_refusal(&guest, "tcp = [\"localhost:5433\"]");
    assert!(!may(&guest, "127.0.0.1:5432", SocketAddrUse::TcpBind));
    assert!(!may(&guest, "0.0.0.0:0", SocketAddrUse::TcpListen));
}

#[tokio::test]
async fn a_request_goes_only_where_its_url_is_allowed() {
    let (address, seen) = server("HTTP/1.1 200 OK\r\ncontent-length: 2\r\n\r\nhi").await;
    let mut guest = instance(&format!("allow.http = 'http://{address}/v1/'"));
    let options = RequestOptions::default();

    let refused = get(&mut guest, format!("http://{address}/v1/../admin?key=k"), options).await;
    assert!(matches!(refused, Err(HttpError::HttpRequestDenied)));
    check_refusal(&guest, &format!("GET http://{address}/v1/../admin\n"));
    check_refusal(&guest, &format!("allow.http = [\"http://{address}\"]"));

    assert_eq!(get(&mut guest, format!("http://{address}/v1/a?b"), options).await.unwrap(), "hi");
    assert_eq!(seen.await.unwrap(), format!("GET /v1/a?b HTTP/1.1\r\nhost: {address}\r\n\r\n"));
}

#[tokio::test]
async fn a_stalled_server_meets_the_guests_own_timeout() {
    let (soon, none) = (Some(Duration::from_millis(20)), RequestOptions::default());
    for (reply, options) in [
        ("", RequestOptions { first_byte_timeout: soon, ..none }),
        (
            "HTTP/1.1 200 OK\r\ncontent-length: 9\r\n\r\nhalf",
            RequestOptions { between_bytes_timeout: soon, ..none },
        ),
    ] {
        let (address, _server) = server(reply).await;
        let mut guest = instance(&format!("allow.http = 'http://{address}'"));
        let result = get(&mut guest, format!("http://{address}"), options).await;
        assert!(matches!(result, Err(HttpError::ConnectionReadTimeout)), "{result:?}");
    }
}

#[tokio::test]
async fn a_secret_is_read_afresh_and_stays_hidden_once_rotated() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let guest = instance(&format!("allow.secrets.KEY.file = '{}'", file.path().display()));
    for (saved, value) in [("first\n", "first"), ("\u{feff}second\r\n", "second")] {
        std::fs::write(&file, saved).unwrap();
        assert_eq!(secrets::get(&guest.log, "KEY").await, Ok(Some(value.to_owned())));
    }
    assert_eq!(secrets::get(&guest.log, "OTHER").await, Ok(None));
    let all = [("KEY", "second"), ("MODE", "live")].map(|(key, value)| (key.into(), value.into()));
    assert_eq!(secrets::get_all(&guest.log).await, Ok(all.into()));

    guest.log.write(Stream::Stderr, b"first, sec");
    guest.log.write(Stream::Stderr, b"ond, live\n");
    assert_eq!(guest.last_stderr().unwrap(), "[secret], [secret], live");
    assert_eq!(guest.redact("a first\nb"), "a [secret]\nb");
}

#[test]
fn a_call_keeps_its_last_words_and_the_next_sees_none_of_them() {
    let mut guest = instance("");
    guest.log.write(Stream::Stderr, "old\r\n".repeat(1000).as_bytes());
    guest.log.write(Stream::Stdout, b"not an error\n");
    guest.log.write_line(tracing::Level::ERROR, "logged\nerror");
    guest.log.write(Stream::Stderr, b"\x1b[2Junfinished");
    guest.log.refuse("this", "that");
    let expected = "old\n".repeat(7) + "logged\\nerror\n\\u{1b}[2Junfinished";
    assert_eq!(guest.last_stderr(), Some(expected));

    guest.end_call();
    assert_eq!((guest.last_stderr(), guest.last_refusal()), (None, None));
}

#[cfg(unix)]
#[tokio::test]
async fn a_folder_swapped_for_a_link_stays_within_the_one_above_it() {
    let folder = tempfile::tempdir().unwrap();
    let (above, own) = (folder.path().join("group"), folder.path().join("group/own"));
    std::fs::create_dir_all(&own).unwrap();
    std::fs::write(own.join("mine"), "").unwrap();
    std::fs::write(above.join("theirs"), "").unwrap();
    let policy = format!("allow.dirs = {{ host = {own:?}, guest = '/', within = {above:?} }}");
    let mut before = instance(&policy);
    assert!(open(&mut before, "mine", OpenFlags::empty()).await.is_ok());
    let climbed = open(&mut before, "../theirs", OpenFlags::empty()).await;
    assert_eq!(climbed.err(), Some(FsError::NotPermitted));

    std::fs::remove_dir_all(&own).unwrap();
    std::os::unix::fs::symlink("..", &own).unwrap();
    let error = instance(&policy).directories().await.unwrap_err().to_string();
    assert!(error.contains("cannot open the policy's folder"), "{error}");
}
