//! The console's files. They are the same for everyone and hold no data: the page calls the host's
//! administration like any other client, with the token that its user gives.

use http::{HeaderValue, header};

use super::{Response, respond};

/// Trusted types make it an error to hand the page any text as markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'";
const SCRIPT: &str = "text/javascript; charset=utf-8";

pub(super) fn file(folder: &str, name: &str) -> Option<Response> {
    let (media_type, text) = match (folder, name) {
        ("", "") => ("text/html; charset=utf-8", include_str!("index.html")),
        ("console", "style.css") => ("text/css; charset=utf-8", include_str!("style.css")),
        ("console", "icon.svg") => ("image/svg+xml", include_str!("icon.svg")),
        ("console", "main.js") => (SCRIPT, include_str!("main.js")),
        ("console", "host.js") => (SCRIPT, include_str!("host.js")),
        ("console", "page.js") => (SCRIPT, include_str!("page.js")),
        ("console", "services.js") => (SCRIPT, include_str!("services.js")),
        ("console", "details.js") => (SCRIPT, include_str!("details.js")),
        ("console", "trial.js") => (SCRIPT, include_str!("trial.js")),
        ("console", "editors.js") => (SCRIPT, include_str!("editors.js")),
        ("console", "values.js") => (SCRIPT, include_str!("values.js")),
        ("console", "attempt.js") => (SCRIPT, include_str!("attempt.js")),
        ("console", "streams.js") => (SCRIPT, include_str!("streams.js")),
        ("console", "objects.js") => (SCRIPT, include_str!("objects.js")),
        ("console", "usage.js") => (SCRIPT, include_str!("usage.js")),
        ("console", "groups.js") => (SCRIPT, include_str!("groups.js")),
        ("console", "bind.js") => (SCRIPT, include_str!("bind.js")),
        ("console", "change.js") => (SCRIPT, include_str!("change.js")),
        _ => return None,
    };
    let mut response = respond(media_type, text);
    let headers = [
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-cache"),
    ];
    response.headers_mut().extend(headers.map(|(name, it)| (name, HeaderValue::from_static(it))));
    Some(response)
}
