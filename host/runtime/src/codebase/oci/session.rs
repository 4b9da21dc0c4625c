//! A conversation with one registry. A login goes to the server that it was stored for, and to the
//! token server that it names, only once it asks, and never in the clear beyond loopback.

use std::time::Instant;

use farcall_wire::{Error, Result};
use http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use reqwest::Response;
use serde_json::Value;
use url::{Origin, Position, Url};

use super::{
    Reference,
    challenge::{Bearer, Challenge, basic},
    credentials::{Login, Logins},
};
use crate::codebase::{
    downloads::Job,
    fence::AddressFilter,
    fetcher::Sources,
    http::{Http, Request, secret_header},
    location::is_loopback,
    retry::with_wait,
    transport_error::{excerpt, failed, shown},
};

/// How many servers may ask who is calling: the registry, and those that it redirects to.
const MAX_SERVERS: usize = 4;
const MAX_RESPONSE_SIZE: u64 = 256 << 10;

#[derive(Clone, Copy)]
pub(super) enum Access<'a> {
    /// A pull that a tenant or a caller asked for. It is anonymous and fenced.
    RestrictedPull(&'a Job),
    Pull,
    Push,
}

pub(super) struct Session<'a> {
    sources: &'a Sources,
    reference: &'a Reference,
    access: Access<'a>,
    action: &'a str,
    api: Url,
    servers: Vec<Server>,
}

/// A server that has asked who is calling.
struct Server {
    origin: Origin,
    /// Its host and port, as `docker login` takes them.
    name: String,
    scope: String,
    challenge: Challenge,
    logins: Logins,
    /// The index of the login in use. Just past the last, the session is anonymous.
    current: usize,
    authorization: Option<HeaderValue>,
}

/// What came of offering a login.
enum Answer {
    Authorization(HeaderValue),
    /// The login is of no use for this challenge.
    Nothing,
    /// The token server refused it.
    Refused(Response),
}

impl<'a> Session<'a> {
    pub async fn open(
        sources: &'a Sources,
        reference: &'a Reference,
        access: Access<'a>,
        action: &'a str,
    ) -> Result<Self> {
        let api = reference.api.clone();
        let mut session = Self { sources, reference, access, action, api, servers: Vec::new() };
        if is_loopback(&session.api) {
            session.api = session.find_loopback_api().await?;
        }
        Ok(session)
    }

    pub fn http(&self) -> &'a Http {
        &self.sources.http
    }

    /// The URL of `path` in the repository.
    pub fn url(&self, path: &str) -> Url {
        let mut url = self.api.clone();
        url.set_path(&format!("/v2/{}/{path}", self.reference.repository));
        url
    }

    pub async fn expect_success(&mut self, request: Request) -> Result<Response> {
        let response = self.send(request).await?;
        match response.status().is_success() {
            true => Ok(response),
            false => {
                let server = self.server_at(response.url());
                Err(self.refused("registry", server, response).await)
            }
        }
    }

    /// Sends `request`. While a server refuses it, each of its logins is tried, and then none, so
    /// that one that has expired does not keep what is public from being pulled.
    pub async fn send(&mut self, request: Request) -> Result<Response> {
        // The servers that this request has been answered for. A token from before it may only
        // have expired, so the first refusal is no reason to change the login.
        let mut answered = Vec::new();
        loop {
            let response = self.send_guarded(&request, true).await?;
            let Some(at) = self.challenger(&request, &response) else { return Ok(response) };
            let mut is_refused = answered.contains(&at);
            answered.push(at);
            let mut refusal = None;
            loop {
                let server = &mut self.servers[at];
                if is_refused && server.logins.get(server.current).await.is_none() {
                    // A later request may need other rights, so it starts from the first login.
                    (server.current, server.authorization) = (0, None);
                    let Some(refusal) = refusal else { return Ok(response) };
                    return Err(self.refused("registry's token server", Some(at), refusal).await);
                }
                server.current += usize::from(is_refused);
                match self.answer(at).await? {
                    Answer::Authorization(new) => {
                        self.servers[at].authorization = Some(new);
                        break;
                    }
                    Answer::Nothing => {}
                    Answer::Refused(response) => refusal = Some(response),
                }
                is_refused = true;
            }
        }
    }

    /// The index of the server that refused `request`, if a login could change its mind.
    fn challenger(&mut self, request: &Request, response: &Response) -> Option<usize> {
        let url = response.url();
        if !matches!(response.status().as_u16(), 401 | 403) || !self.is_confidential(url) {
            return None;
        }
        // A registry must not turn a write into another one, made with a third server's login.
        let is_same_write =
            url.path() == request.url.path() && url.path().starts_with(self.url("").path());
        let is_registry = url.origin() == self.api.origin();
        if !(is_registry || request.method.is_safe() || is_same_write) {
            return None;
        }
        let challenge = Challenge::of(response.headers());
        if let Some(at) = self.server_at(url) {
            challenge.into_iter().for_each(|new| self.servers[at].challenge = new);
            return Some(at);
        }
        let challenge = challenge.filter(|_| self.servers.len() < MAX_SERVERS)?;
        let (name, repository) = match is_registry {
            true => (self.reference.registry.as_str(), None),
            false => (&url[Position::BeforeHost..Position::AfterPort], repository_in(url)),
        };
        let repository = repository.unwrap_or(&self.reference.repository);
        let (files, rights) = match self.access {
            Access::RestrictedPull(_) => (&[][..], "pull"),
            Access::Pull => (&self.sources.auth_files[..], "pull"),
            Access::Push => (&self.sources.auth_files[..], "pull,push"),
        };
        self.servers.push(Server {
            origin: url.origin(),
            name: name.to_owned(),
            scope: format!("repository:{repository}:{rights}"),
            challenge,
            logins: Logins::new(files, name, repository),
            current: 0,
            authorization: None,
        });
        Some(self.servers.len() - 1)
    }

    fn server_at(&self, url: &Url) -> Option<usize> {
        self.servers.iter().position(|server| server.origin == url.origin())
    }

    /// Whether no one on the way to `url` can read or change a request.
    fn is_confidential(&self, url: &Url) -> bool {
        url.scheme() == "https" || (is_loopback(url) && is_loopback(&self.api))
    }

    /// A registry on loopback may speak HTTP or HTTPS. HTTP is tried first: a TLS server hangs up
    /// or answers 400 at once, where a plain one may wait for ever for the end of a TLS greeting.
    async fn find_loopback_api(&self) -> Result<Url> {
        let mut plain = self.api.clone();
        let _ = plain.set_scheme("http");
        let start = Instant::now();
        match self.send_guarded(&Request::new(Method::GET, plain.clone()), false).await {
            Ok(response) if response.status() != StatusCode::BAD_REQUEST => Ok(plain),
            Err(stalled) if start.elapsed() >= self.http().limits.stall => Err(stalled),
            _ => Ok(self.api.clone()),
        }
    }

    /// If `authorize` is set, each server on the way gets its own authorization.
    async fn send_guarded(&self, request: &Request, authorize: bool) -> Result<Response> {
        // A blob is checked against its digest, so a redirect may take it over any route.
        let is_checked = matches!(self.access, Access::Pull)
            && request.url.as_str().starts_with(self.url("blobs/").as_str());
        let guard = |url: &Url, headers: &mut HeaderMap| {
            let server = self.server_at(url).filter(|_| authorize);
            let own = server.and_then(|at| self.servers[at].authorization.clone());
            headers.extend(own.map(|own| (header::AUTHORIZATION, own)));
            if self.is_confidential(url) || is_checked {
                return self.fence(url);
            }
            let why = format!("the registry points to {}, which is plain http", shown(url));
            Err(failed(self.action, why).with_help("have the registry give out https URLs"))
        };
        self.http().send(self.action, request, &guard).await
    }

    /// The rule for the registry opens no address to the other servers that it points to.
    fn fence(&self, url: &Url) -> Result<Option<AddressFilter>> {
        let Access::RestrictedPull(job) = self.access else { return Ok(None) };
        let registry = &self.reference.api;
        if url.host() == registry.host()
            && url.port_or_known_default() == registry.port_or_known_default()
        {
            return job.fence(&job.source);
        }
        let public = |_| Some(AddressFilter { reach: Default::default(), url: url.to_string() });
        Ok(job.fence(url.as_str()).unwrap_or_else(public))
    }

    /// Answers a server's challenge with its current login.
    async fn answer(&mut self, at: usize) -> Result<Answer> {
        let server = &mut self.servers[at];
        let login = server.logins.get(server.current).await;
        let server = &self.servers[at];
        let authorization = match (&server.challenge, &login) {
            (_, Some(Login::RegistryToken(token))) => secret_header(&format!("Bearer {token}")),
            (Challenge::Basic, login) => login.as_ref().and_then(basic),
            (Challenge::Bearer(bearer), login) => {
                return self.token(at, bearer, login.as_ref()).await;
            }
        };
        let is_new = |new: &HeaderValue| server.authorization.as_ref() != Some(new);
        Ok(authorization.filter(is_new).map_or(Answer::Nothing, Answer::Authorization))
    }

    async fn token(&self, at: usize, bearer: &Bearer, login: Option<&Login>) -> Result<Answer> {
        let (Server { origin, scope, .. }, realm) = (&self.servers[at], &bearer.realm);
        let base =
            if realm.starts_with('/') { origin.ascii_serialization() } else { String::new() };
        let url = Url::parse(&format!("{base}{realm}")).map_err(|_| {
            failed(self.action, format!("its token server `{}` is no URL", excerpt(realm)))
        })?;
        let exchanged = match login {
            Some(Login::IdentityToken { token, .. }) => {
                Some(self.send_guarded(&bearer.post(url.clone(), scope, token), false).await?)
            }
            _ => None,
        };
        // These statuses come from a token server that has no OAuth 2.
        let response = match exchanged.filter(|it| !matches!(it.status().as_u16(), 404 | 405)) {
            Some(response) => response,
            None => self.send_guarded(&bearer.get(url, scope, login), false).await?,
        };
        match response.status().as_u16() {
            200..300 => {}
            400..=404 => return Ok(Answer::Refused(response)),
            _ => return Err(self.refused("registry's token server", Some(at), response).await),
        }
        let answer = self.json(response).await?;
        let token = |field: &str| answer[field].as_str().filter(|token| !token.is_empty());
        (token("token").or_else(|| token("access_token")))
            .and_then(|token| secret_header(&format!("Bearer {token}")))
            .map(Answer::Authorization)
            .ok_or_else(|| failed(self.action, "the registry's token server gave no token"))
    }

    async fn json(&self, response: Response) -> Result<Value> {
        let bytes = self.http().read(self.action, response, MAX_RESPONSE_SIZE, |_, _| {}).await?;
        Ok(serde_json::from_slice(&bytes).unwrap_or_default())
    }

    /// The error for `response`. `server` is the one whose logins were tried.
    async fn refused(&self, who: &str, server: Option<usize>, response: Response) -> Error {
        let (status, server) = (response.status(), server.map(|at| &self.servers[at]));
        let error = failed(self.action, format!("the {who} answered {status}"));
        let mut error = with_wait(error, &response);
        let reason = match Challenge::of(response.headers()) {
            Some(Challenge::Bearer(bearer)) => bearer.error,
            _ => None,
        };
        let answer = self.json(response).await.unwrap_or_default();
        for said in answer["errors"][0]["message"].as_str().into_iter().chain(reason.as_deref()) {
            error = error.with_note(format!("it says: {}", excerpt(said)));
        }
        match status.as_u16() {
            401 | 403 => {
                let notes = server.map_or(&[][..], |server| &server.logins.notes);
                let none = notes.is_empty().then_some(match self.access {
                    Access::RestrictedPull(_) => {
                        "docker's credentials are not used for code that others name"
                    }
                    _ => "no credentials were sent",
                });
                let name = excerpt(server.map_or(&self.reference.registry, |server| &server.name));
                (notes.iter().map(String::as_str).chain(none))
                    .fold(error, Error::with_note)
                    .with_help(format!(
                        "check the repository's name, and log in with `docker login {name}`"
                    ))
            }
            404 => error.with_help("check the repository's name, and the tag or digest"),
            429 | 500.. => error.with_help("try again later"),
            _ => error,
        }
    }
}

/// The repository in the URL of a manifest or a blob.
fn repository_in(url: &Url) -> Option<&str> {
    let path = url.path().strip_prefix("/v2/")?;
    Some(path.rsplit_once("/manifests/").or_else(|| path.rsplit_once("/blobs/"))?.0)
}
