//! What a collector says of a batch that it has accepted: OTLP's `ExportTraceServiceResponse`.

use prost::Message;
use serde_json::Value;

#[derive(Message)]
struct ExportResponse {
    #[prost(message, optional, tag = "1")]
    partial_success: Option<PartialSuccess>,
}

#[derive(Message)]
struct PartialSuccess {
    #[prost(int64, tag = "1")]
    rejected_spans: i64,
    #[prost(string, tag = "2")]
    error_message: String,
}

/// A line for the log, if the collector rejected some spans or has a warning.
pub(crate) fn partial_success(body: &[u8]) -> Option<String> {
    let PartialSuccess { rejected_spans, error_message } = match serde_json::from_slice(body) {
        Ok(json) => from_json(&json),
        Err(_) => ExportResponse::decode(body).ok()?.partial_success?,
    };
    let message = &error_message[..error_message.floor_char_boundary(200)];
    match (rejected_spans, message) {
        (..=0, "") => None,
        (..=0, _) => Some(format!("the collector of traces warns: {message:?}")),
        (count, "") => Some(format!("the collector rejected {count} of the spans")),
        (count, _) => Some(format!("the collector rejected {count} of the spans: {message:?}")),
    }
}

/// Protobuf's JSON writes a 64-bit number as a string, and a field's name in either case.
fn from_json(json: &Value) -> PartialSuccess {
    let field = |of: &Value, names: [&str; 2]| {
        names.iter().find_map(|name| of.get(name)).cloned().unwrap_or_default()
    };
    let partial = field(json, ["partialSuccess", "partial_success"]);
    let count = field(&partial, ["rejectedSpans", "rejected_spans"]);
    let message = field(&partial, ["errorMessage", "error_message"]);
    PartialSuccess {
        rejected_spans: count.as_i64().or_else(|| count.as_str()?.parse().ok()).unwrap_or(0),
        error_message: message.as_str().unwrap_or_default().to_owned(),
    }
}
