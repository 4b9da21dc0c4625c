//! Failures as responses: a status for each kind, and a body of `application/problem+json`.

use farcall_client::Client;
use farcall_wire::{Error, ErrorKind, Ran, Reason};
use http::{HeaderValue, StatusCode, header};
use serde_json::{Value as Json, json};

use super::{Response, respond};
use crate::requester::unless_stopping;

pub(super) const MEDIA_TYPE: &str = "application/problem+json";

pub(super) struct Problem {
    error: Error,
    status: StatusCode,
    allow: Option<HeaderValue>,
}

impl Problem {
    /// Overrides the status of the error's kind with a more exact one.
    pub(super) fn with_status(status: StatusCode, error: Error) -> Self {
        Self { error, status, allow: None }
    }

    pub(super) fn wrong_method(allow: &str) -> Self {
        let error = ErrorKind::NoSuchFunction
            .error("this path does not take that method")
            .with_help(format!("use {allow}"));
        Self { error, status: StatusCode::METHOD_NOT_ALLOWED, allow: allow.try_into().ok() }
    }

    /// Turns 403 into 401, since a token might have been accepted.
    pub(super) fn without_token(mut self) -> Self {
        if self.status == StatusCode::FORBIDDEN {
            self.status = StatusCode::UNAUTHORIZED;
        }
        self
    }

    /// See [`unless_stopping`].
    pub(super) fn unless_stopping(self, client: &Client) -> Self {
        match unless_stopping(client, self.error.clone()) {
            error if error.kind() == self.error.kind() => self,
            error => error.into(),
        }
    }

    pub(super) fn to_json(&self) -> Json {
        let mut json = error_json(&self.error);
        json["title"] = self.status.canonical_reason().into();
        json["status"] = self.status.as_u16().into();
        json
    }

    pub(super) fn into_response(self) -> Response {
        let mut response = respond(MEDIA_TYPE, format!("{}\n", self.to_json()));
        *response.status_mut() = self.status;
        response.headers_mut().extend(match self.status {
            StatusCode::UNAUTHORIZED => {
                Some((header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer")))
            }
            StatusCode::SERVICE_UNAVAILABLE => Some((header::RETRY_AFTER, 1.into())),
            _ => self.allow.map(|allow| (header::ALLOW, allow)),
        });
        if let Some(wait) = self.error.retry_after() {
            let seconds = wait.as_millis().div_ceil(1000).max(1) as u64;
            response.headers_mut().insert(header::RETRY_AFTER, seconds.into());
        }
        response
    }
}

impl From<Error> for Problem {
    fn from(error: Error) -> Self {
        match error.reason() {
            Some(Reason::OverRate) => Self::with_status(StatusCode::TOO_MANY_REQUESTS, error),
            _ => Self::with_status(status_of(error.kind()), error),
        }
    }
}

/// Proxies repeat a request that got 503, so only calls that did not run get it.
pub(super) fn status_of(kind: ErrorKind) -> StatusCode {
    use ErrorKind::*;
    match kind {
        TypeMismatch => StatusCode::BAD_REQUEST,
        Denied => StatusCode::FORBIDDEN,
        NotBound | NoSuchObject | NoSuchFunction => StatusCode::NOT_FOUND,
        AlreadyBound => StatusCode::CONFLICT,
        Limit => StatusCode::UNPROCESSABLE_ENTITY,
        UnknownOutcome => StatusCode::BAD_GATEWAY,
        Unreachable | Overloaded => StatusCode::SERVICE_UNAVAILABLE,
        Deadline => StatusCode::GATEWAY_TIMEOUT,
        Deadlock => StatusCode::LOOP_DETECTED,
        _ => StatusCode::INTERNAL_SERVER_ERROR,
    }
}

fn error_json(error: &Error) -> Json {
    let ran = match error.ran() {
        Ran::No => "no",
        Ran::InPart => "in-part",
        _ => "perhaps",
    };
    let mut json = json!({ "kind": error.kind().name(), "detail": error.message(), "ran": ran });
    if !error.notes().is_empty() {
        json["notes"] = error.notes().into();
    }
    if let Some(help) = error.help() {
        json["help"] = help.into();
    }
    if let Some(cause) = error.caused_by() {
        json["cause"] = error_json(cause);
    }
    json
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_call_that_may_have_run_invites_a_retry() {
        for kind in ErrorKind::ALL.iter().filter(|kind| kind.ran() != Ran::No) {
            assert_ne!(status_of(*kind), StatusCode::SERVICE_UNAVAILABLE, "{kind}");
        }
    }
}
