//! When to ask a busy or failing server again.

use std::time::{Duration, SystemTime};

use farcall_client::hosting::Backoff;
use farcall_wire::Error;
use http::{HeaderMap, StatusCode, header};
use reqwest::Response;

const MAX_RETRIES: u32 = 4;

/// How long one request, with its redirects, may spend waiting to be sent again.
const MAX_WAIT: Duration = Duration::from_secs(30);

/// What one request has left of its retries.
pub(super) struct Retries {
    backoff: Backoff,
    left: u32,
    time_left: Duration,
}

impl Retries {
    pub fn new() -> Self {
        let backoff = Backoff::new(Duration::from_millis(250), Duration::from_secs(2));
        Self { backoff, left: MAX_RETRIES, time_left: MAX_WAIT }
    }

    /// How long to wait before sending again, or `None` if `response` is final.
    pub fn delay_after(&mut self, response: &Response) -> Option<Duration> {
        if !is_temporary(response.status()) {
            return None;
        }
        let asked = retry_after(response.headers()).unwrap_or_default();
        let delay = self.backoff.next_delay().max(asked);
        self.left = self.left.checked_sub(1)?;
        self.time_left = self.time_left.checked_sub(delay)?;
        Some(delay)
    }
}

/// Adds how long the server asked to be left alone, if it did.
pub(super) fn with_wait(error: Error, response: &Response) -> Error {
    let asked = retry_after(response.headers()).filter(|_| is_temporary(response.status()));
    asked.into_iter().fold(error, |error, wait| {
        error.with_note(format!("it asks for a wait of {}", humantime::format_duration(wait)))
    })
}

fn is_temporary(status: StatusCode) -> bool {
    // 501 and 505 say that the server cannot do this at all.
    matches!(status.as_u16(), 408 | 429 | 500 | 502..=504 | 506..=599)
}

/// A date is measured from the response's own, since the two clocks may differ.
fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let text = |name| Some(headers.get(name)?.to_str().ok()?.trim());
    let date = |name| httpdate::parse_http_date(text(name)?).ok();
    if let Ok(seconds) = text(header::RETRY_AFTER)?.parse() {
        return Some(Duration::from_secs(seconds));
    }
    let now = date(header::DATE).unwrap_or_else(SystemTime::now);
    date(header::RETRY_AFTER)?.duration_since(now).ok()
}
