use std::time::{Duration, Instant};

use futures_util::{FutureExt as _, future::join_all};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::*;

/// A server that answers once its gate is closed.
async fn held_server() -> (Server, Arc<Semaphore>) {
    let gate = Arc::new(Semaphore::new(0));
    let held = gate.clone();
    let reply = move |_: &_| Reply::Held(held.clone(), Reply::code(&component("a")).into());
    (Server::start(reply).await, gate)
}

#[tokio::test]
async fn pinned_code_is_fetched_once_for_each_group() {
    let (code, fetcher) = (component("a"), fetcher(|_| {}));
    let server = Server::serving(&code).await;
    let url = pinned(&server.url("/a.wasm"), &code);
    check_error(fetch(&fetcher, &code.digest().to_string()).await, &["does not have"]);
    for url in [&url, &url, &code.digest().to_string()] {
        assert_eq!(fetch(&fetcher, url).await, Ok(code.clone()));
    }
    assert_eq!(server.seen().len(), 1);

    let options = FetchOptions::default();
    check_error(fetcher.fetch("other", &code.digest().into(), &options).await, &["does not have"]);
    fetcher.fetch("other", &url.parse().unwrap(), &options).await.unwrap();
    assert_eq!(server.seen().len(), 2);
}

#[tokio::test]
async fn fetching_and_publishing_can_run_on_any_thread() {
    let task = tokio::spawn(async {
        let (fetcher, folder) = (fetcher(|_| {}), tempfile::tempdir().unwrap());
        let file = publish_to_folder(&component("a"), folder.path(), "a").await.unwrap();
        let not_a_registry = fetcher.publish_oci(&component("a"), &file.to_string()).await;
        check_error(not_a_registry, &["oci://registry/repository:tag"]);
        let options = FetchOptions { local_files: true, ..FetchOptions::default() };
        fetcher.fetch("default", &file, &options).await
    });
    assert_eq!(task.await.unwrap(), Ok(component("a")));
}

#[tokio::test]
async fn callers_share_a_download_that_outlives_the_first_of_them() {
    let ((server, gate), fetcher) = (held_server().await, fetcher(|_| {}));
    let url = server.url("/a.wasm");
    let mut first = Box::pin(fetch(&fetcher, &url));
    tokio::select! {
        _ = &mut first => panic!("the reply is held"),
        () = server.until_it_has_seen(1) => {}
    }
    let mut others = Box::pin(join_all((0..20).map(|_| fetch(&fetcher, &url))));
    assert!((&mut others).now_or_never().is_none());
    drop(first);
    gate.close();
    assert!(others.await.into_iter().all(|code| code == Ok(component("a"))));
    assert_eq!(server.seen().len(), 1);
}

#[tokio::test]
async fn a_group_with_slow_downloads_waits_alone() {
    let (slow, gate) = held_server().await;
    let quick = Server::serving(&component("b")).await;
    let fetcher = fetcher(|it| {
        (it.limits.max_running, it.limits.max_running_per_group, it.limits.max_queued_per_group) =
            (3, 2, 4);
    });
    let urls: Vec<_> = (0..4).map(|n| slow.url(&format!("/{n}"))).collect();
    let meanwhile = async {
        slow.until_it_has_seen(2).await;
        let refusal = fetch(&fetcher, &quick.url("/")).await.unwrap_err();
        assert_eq!(refusal.kind(), ErrorKind::Overloaded);
        let codebase = quick.url("/").parse().unwrap();
        fetcher.fetch("other", &codebase, &FetchOptions::default()).await.unwrap();
        assert_eq!(slow.seen().len(), 2);
        gate.close();
    };
    let (waited, ()) = tokio::join!(join_all(urls.iter().map(|it| fetch(&fetcher, it))), meanwhile);
    assert!(waited.iter().all(Result::is_ok));
}

#[tokio::test]
async fn an_unchanged_url_is_not_downloaded_again_and_a_changed_one_is() {
    let current = Arc::new(Mutex::new(("\"one\"", component("one"), 0)));
    let shared = current.clone();
    let server = Server::start(move |seen| {
        let (tag, code, downloads) = &mut *shared.lock();
        if seen.header("if-none-match") == Some(tag) {
            return Reply::new(304, &[], "");
        }
        *downloads += 1;
        Reply::new(200, &[("etag", tag)], code.bytes().clone())
    });
    let (url, fetcher) = (server.await.url("/a.wasm"), fetcher(|_| {}));
    for (tag, code) in [("\"one\"", component("one")), ("\"two\"", component("two"))] {
        *current.lock() = (tag, code.clone(), 0);
        for _ in 0..3 {
            assert_eq!(fetch(&fetcher, &url).await, Ok(code.clone()));
        }
        assert_eq!(current.lock().2, 1);
    }
}

#[tokio::test]
async fn only_a_strong_validator_is_relied_on() {
    let now = ("date", "Mon, 01 Jan 2024 00:01:00 GMT");
    let old = ("last-modified", "Mon, 01 Jan 2024 00:00:00 GMT");
    let fresh = ("last-modified", now.1);
    let weak = ("etag", "W/\"a\"");
    for (headers, relied_on) in [([now, old], true), ([now, fresh], false), ([weak, old], false)] {
        let reply = move |_: &_| Reply::new(200, &headers, component("a").bytes().clone());
        let (server, fetcher) = (Server::start(reply).await, fetcher(|_| {}));
        for _ in 0..2 {
            fetch(&fetcher, &server.url("/")).await.unwrap();
        }
        let second = &server.seen()[1];
        assert_eq!(second.header("if-modified-since"), relied_on.then_some(old.1));
        assert_eq!(second.header("if-none-match"), None);
    }
}

#[tokio::test]
async fn a_validator_does_not_follow_a_redirect_that_has_moved() {
    let latest = Arc::new(Mutex::new("one"));
    let shared = latest.clone();
    let server = Server::start(move |seen| match &seen.target[1..] {
        "latest" => Reply::redirect(&shared.lock()),
        _ if seen.header("if-none-match").is_some() => Reply::new(304, &[], ""),
        name => Reply::new(200, &[("etag", "\"same\"")], component(name).bytes().clone()),
    });
    let (url, fetcher) = (server.await.url("/latest"), fetcher(|_| {}));
    for name in ["one", "one", "two"] {
        *latest.lock() = name;
        assert_eq!(fetch(&fetcher, &url).await, Ok(component(name)));
    }
}

#[tokio::test]
async fn mirrors_are_tried_in_order_and_each_failure_is_listed() {
    let server = Server::start(|seen| match &seen.target[1..] {
        "gone" => Reply::new(404, &[], ""),
        name => Reply::code(&component(name)),
    });
    let (server, fetcher, options) = (server.await, fetcher(|_| {}), FetchOptions::default());
    let mirrors = ["/gone", "/wrong", "/right", "/spare"].map(|path| server.url(path));
    let first =
        |count| Codebase::parse(&mirrors[..count]).unwrap().pinned(component("right").digest());

    let [wrong, right] = ["wrong", "right"].map(|name| component(name).digest().to_string());
    let failed = fetcher.fetch("default", &first(2), &options).await;
    check_error(failed, &["2 mirrors", "/gone: the server answered 404", "/wrong", &wrong, &right]);
    check_error(fetch(&fetcher, &wrong).await, &["does not have"]);

    assert_eq!(fetcher.fetch("default", &first(4), &options).await, Ok(component("right")));
    let asked: Vec<_> = server.seen().into_iter().skip(2).map(|seen| seen.target).collect();
    assert_eq!(asked, ["/gone", "/wrong", "/right"]);
}

#[tokio::test]
async fn what_another_host_sends_is_checked() {
    let from_host: HostFetch = Arc::new(|address, _, _| {
        Box::pin(async move {
            match address.to_string().as_str() {
                "farcall://127.0.0.1:1" => Ok(component("a").bytes().clone()),
                _ => Err(ErrorKind::Unreachable.error("nobody is listening")),
            }
        })
    });
    let fetcher = Fetcher::new(Arc::new(CodeStore::in_memory()), vec![], from_host);
    let url = |port, name| format!("farcall://127.0.0.1:{port}/{}", component(name).digest());
    check_error(fetch(&fetcher, &url(2, "a")).await, &["could not fetch", "nobody is listening"]);
    check_error(fetch(&fetcher, &url(1, "b")).await, &["does not match"]);
    assert_eq!(fetch(&fetcher, &url(1, "a")).await, Ok(component("a")));
}

#[tokio::test]
async fn progress_grows_and_comes_at_most_ten_times_a_second() {
    let server = Server::start(|_| Reply::Endless(100, Duration::from_millis(1))).await;
    let (reports, mut reported) = tokio::sync::mpsc::unbounded_channel();
    let progress = Arc::new(move |progress| reports.send(progress).unwrap());
    let options = FetchOptions { progress: Some(progress), ..FetchOptions::default() };
    let (fetcher, codebase) = (fetcher(|_| {}), server.url("/").parse().unwrap());
    let (start, mut sizes) = (Instant::now(), Vec::new());
    let four_reports = async {
        while sizes.len() < 4
            && let Some(Progress::Fetching { url, received, total }) = reported.recv().await
        {
            assert_eq!((url, total), (server.url("/"), None));
            sizes.push(received);
        }
    };
    tokio::select! {
        end = fetcher.fetch("default", &codebase, &options) => panic!("it ended: {end:?}"),
        () = four_reports => {}
    }
    assert!(sizes.is_sorted_by(|a, b| a < b), "{sizes:?}");
    assert!(start.elapsed() >= Duration::from_millis(300));
}
