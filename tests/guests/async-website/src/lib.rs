//! An app on `wasi:http/handler`. `/echo` answers with the request's body, `/wait` waits for `/wake`,
//! and any other path is told back.

#![cfg(target_family = "wasm")]

use std::cell::RefCell;

use farcall_guest::futures::channel::oneshot;
use farcall_guest::task;
use wasip3::http::types::{ErrorCode, Fields, Request, Response};
use wasip3::{wit_future, wit_stream};

wasip3::http::service::export!(Website);

struct Website;

thread_local! {
    static WAITING: RefCell<Vec<oneshot::Sender<()>>> = const { RefCell::new(Vec::new()) };
}

impl wasip3::exports::http::handler::Guest for Website {
    async fn handle(request: Request) -> Result<Response, ErrorCode> {
        let path = request.get_path_with_query().unwrap_or_default();
        let text = match path.rsplit('/').next() {
            Some("echo") => {
                let (body, trailers) = Request::consume_body(request, wit_future::new(|| Ok(())).1);
                return Ok(Response::new(Fields::new(), Some(body), trailers).0);
            }
            Some("wait") => {
                let (sender, woken) = oneshot::channel();
                WAITING.with_borrow_mut(|waiting| waiting.push(sender));
                _ = woken.await;
                "woken".to_owned()
            }
            Some("wake") => {
                WAITING.take().into_iter().flat_map(|it| it.send(())).count().to_string()
            }
            Some("fail") => return Err(ErrorCode::InternalError(Some("asked to fail".into()))),
            _ => path,
        };
        let (mut writer, body) = wit_stream::new();
        task::spawn(async move { drop(writer.write_all(text.into()).await) });
        let headers = Fields::from_list(&[("x-served-by".into(), "0.3".into())]).unwrap();
        Ok(Response::new(headers, Some(body), wit_future::new(|| Ok(None)).1).0)
    }
}
