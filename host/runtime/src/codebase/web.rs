//! `http:` and `https:` codebases. A URL is downloaded again unless its server says that nothing
//! has changed.

use std::{collections::HashMap, time::Duration};

use farcall_wire::{Digest, Error, Result};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, header};
use parking_lot::Mutex;
use percent_encoding::percent_decode_str;
use reqwest::Response;
use url::Url;

use super::{
    Verified,
    downloads::Job,
    fetcher::Sources,
    http::{Request, basic_auth},
    location::{is_loopback, without_user},
    retry::with_wait,
    transport_error::{excerpt, failed, shown},
};

const MAX_VALIDATORS: usize = 4096;
const MAX_VALIDATOR_SIZE: usize = 4096;

/// A date counts whole seconds, so a file that is newer than this could change again unseen.
const MIN_MODIFIED_AGE: Duration = Duration::from_secs(2);

/// How to ask, for each group and URL, whether the last download is still current.
#[derive(Default)]
pub(super) struct Validators(Mutex<HashMap<(String, Url), Validator>>);

#[derive(Clone)]
struct Validator {
    /// Where the redirects led. The condition means nothing anywhere else.
    url: Url,
    condition: (HeaderName, HeaderValue),
    digest: Digest,
}

pub(super) async fn download(sources: &Sources, job: &Job, url: &Url) -> Result<Verified> {
    let (action, key) = (job.action(), (job.group.clone(), url.clone()));
    let validator = sources.validators.0.lock().get(&key).cloned();
    let known = match validator.filter(|it| job.pin.is_none_or(|pin| pin == it.digest)) {
        Some(it) => sources.store.get(&job.group, it.digest).await?.map(|code| (it, code)),
        None => None,
    };
    let request = request(url);
    let guard = |next: &Url, headers: &mut HeaderMap| {
        let fence = job.fence(next.as_str())?;
        if next.scheme() == "http" && !is_loopback(next) && job.pin.is_none() {
            return Err(failed(
                &action,
                "plain http needs a pin, as anyone on the way could change the code",
            )
            .with_help(
                "use https, or end the URL with #sha256=HEX (`farcall inspect FILE` prints it)",
            ));
        }
        let known = known.iter().filter(|(validator, _)| validator.url == *next);
        headers.extend(known.map(|(validator, _)| validator.condition.clone()));
        Ok(fence)
    };
    let response = sources.http.send(&action, &request, &guard).await?;
    match (response.status(), known) {
        (StatusCode::NOT_MODIFIED, Some((it, code))) if it.url == *response.url() => {
            return Ok(code);
        }
        (StatusCode::OK | StatusCode::NON_AUTHORITATIVE_INFORMATION, _) => {}
        _ => return Err(refused(&action, &request.url, &response)),
    }

    let (url, headers) = (response.url().clone(), response.headers().clone());
    let report = |received, total| job.report(received, total);
    let bytes = sources.http.read(&action, response, sources.http.limits.size, report).await?;
    let code = job.verify(bytes).await.map_err(|error| {
        match text(&headers, header::CONTENT_TYPE).filter(|it| *it != "application/wasm") {
            Some(kind) => error.with_note(format!("the server sent it as {}", excerpt(kind))),
            None => error,
        }
    })?;
    let code = sources.keep(job, code).await?;
    let validator =
        condition(&headers).map(|condition| Validator { url, condition, digest: code.digest() });
    sources.validators.replace(key, validator);
    Ok(code)
}

impl Validators {
    fn replace(&self, key: (String, Url), validator: Option<Validator>) {
        let mut table = self.0.lock();
        table.remove(&key);
        let fits =
            |it: &Validator| it.url.as_str().len() + it.condition.1.len() <= MAX_VALIDATOR_SIZE;
        let Some(validator) = validator.filter(fits) else { return };
        if table.len() >= MAX_VALIDATORS {
            // Forgetting one costs a download, no more.
            table.extract_if(|_, _| true).next();
        }
        table.insert(key, validator);
    }
}

fn request(url: &Url) -> Request {
    let mut request = Request::new(Method::GET, without_user(url))
        .header(header::ACCEPT, "application/wasm, */*;q=0.8")
        .header(header::ACCEPT_ENCODING, "identity")
        .header(header::CACHE_CONTROL, "max-age=0");
    if request.url != *url {
        let [user, password] = [url.username(), url.password().unwrap_or_default()]
            .map(|part| percent_decode_str(part).collect::<Vec<_>>());
        request.authorization = basic_auth(&user, &password);
    }
    request
}

/// The header that asks whether a response with these headers is still current, byte for byte.
fn condition(headers: &HeaderMap) -> Option<(HeaderName, HeaderValue)> {
    // Copied, because a received header shares the connection's whole buffer.
    let with = |name, value| Some((name, HeaderValue::from_str(value).ok()?));
    if let Some(tag) = text(headers, header::ETAG).filter(|tag| !tag.starts_with("W/")) {
        return with(header::IF_NONE_MATCH, tag);
    }
    let modified = text(headers, header::LAST_MODIFIED)?;
    let now = httpdate::parse_http_date(text(headers, header::DATE)?).ok()?;
    let age = now.duration_since(httpdate::parse_http_date(modified).ok()?).ok()?;
    with(header::IF_MODIFIED_SINCE, modified).filter(|_| age >= MIN_MODIFIED_AGE)
}

fn text(headers: &HeaderMap, name: HeaderName) -> Option<&str> {
    headers.get(name)?.to_str().ok()
}

fn refused(action: &str, asked: &Url, response: &Response) -> Error {
    let mut error = failed(action, format!("the server answered {}", response.status()));
    if response.url() != asked {
        error = error.with_note(format!("after a redirect to {}", shown(response.url())));
    }
    with_wait(error, response).with_help(match response.status().as_u16() {
        401 | 403 => "if it takes a password, write https://USER:PASSWORD@host/path",
        429 | 500.. => "try again later, or give a mirror",
        _ => "check the URL",
    })
}
