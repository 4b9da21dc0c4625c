//! Timers and requests through WASI 0.3, during which the instance serves other calls.

use std::time::Duration;

use wasip3::http::types::{self, ErrorCode, Fields, Method, Scheme};
use wasip3::{clocks::monotonic_clock, http::client, wit_future, wit_stream};

use super::http::{DENIED, fields};
use crate::service::http::{Request, Response, Url};

pub(crate) async fn sleep(time: Duration) {
    monotonic_clock::wait_for(time.as_nanos().try_into().unwrap_or(u64::MAX)).await;
}

pub(crate) async fn send_async(request: &Request, url: &Url<'_>) -> Result<Response, String> {
    let headers = Fields::new();
    for (name, value) in fields(request) {
        let added = headers.append(&name, value.as_bytes());
        added.map_err(|why| format!("the header {name:?} cannot be sent: {why}"))?;
    }
    let (writer, body) = (!request.body.is_empty()).then(wit_stream::new).unzip();
    let (_, no_trailers) = wit_future::new(|| Ok(None));
    let (head, _) = types::Request::new(headers, body, no_trailers, None);
    let scheme = if url.secure { Scheme::Https } else { Scheme::Http };
    let method = Method::Other(request.method.to_ascii_uppercase());
    head.set_method(&method).map_err(|()| "the method is not valid")?;
    head.set_scheme(Some(&scheme)).map_err(|()| "the scheme is not valid")?;
    head.set_authority(Some(url.authority)).map_err(|()| "the host or port is not valid")?;
    head.set_path_with_query(Some(&url.path_and_query)).map_err(|()| "the path is not valid")?;

    let write = async {
        if let Some(mut writer) = writer {
            writer.write_all(request.body.clone()).await;
        }
    };
    let exchange = async { receive(client::send(head).await?).await };
    futures::future::join(exchange, write).await.0.map_err(|code| match code {
        ErrorCode::HttpRequestDenied => DENIED.into(),
        other => format!("{other:?}").trim_start_matches("ErrorCode::").into(),
    })
}

async fn receive(response: types::Response) -> Result<Response, ErrorCode> {
    let (status, entries) = (response.get_status_code(), response.get_headers().copy_all());
    let text = |(name, value): (String, Vec<u8>)| (name, String::from_utf8_lossy(&value).into());
    let (_, is_read) = wit_future::new(|| Ok(()));
    let (body, trailers) = types::Response::consume_body(response, is_read);
    let body = body.collect().await;
    // Only the trailers tell a whole body from one that broke off.
    trailers.await?;
    Ok(Response { status, headers: entries.into_iter().map(text).collect(), body })
}
