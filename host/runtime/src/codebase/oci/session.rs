//! A conversation with one registry. Credentials go to it, and to the token server that it names,
//! only once it asks, and never in the clear beyond loopback.

use std::time::Instant;

use docker_credential::DockerCredential;
use farcall_wire::{Error, Result};
use http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use http_auth::ChallengeRef;
use reqwest::Response;
use serde_json::Value;
use url::{Url, form_urlencoded};

use super::{Reference, credentials};
use crate::codebase::{
    downloads::Job,
    fence::AddressFilter,
    fetcher::Sources,
    http::{Http, Request, basic_auth, secret_header},
    location::is_loopback,
    transport_error::{excerpt, failed, shown},
};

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
    authorization: Option<HeaderValue>,
    /// The credentials, looked up when the registry first asks. The error says why there are none.
    credentials: Option<Result<DockerCredential, String>>,
}

enum Challenge {
    Basic,
    Bearer { realm: String, service: Option<String> },
}

impl<'a> Session<'a> {
    pub async fn open(
        sources: &'a Sources,
        reference: &'a Reference,
        access: Access<'a>,
        action: &'a str,
    ) -> Result<Self> {
        let api = reference.api.clone();
        let mut session = Self {
            sources,
            reference,
            access,
            action,
            api,
            authorization: None,
            credentials: None,
        };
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
            false => Err(self.refused("registry", response).await),
        }
    }

    /// Sends `request`, and once more if the registry asks who is calling.
    pub async fn send(&mut self, mut request: Request) -> Result<Response> {
        let is_registry = request.url.origin() == self.api.origin();
        request.authorization = self.authorization.clone().filter(|_| is_registry);
        let response = self.send_guarded(&request).await?;
        // A server that the registry redirected to has no claim on the registry's credentials.
        let asks = response.status() == StatusCode::UNAUTHORIZED
            && is_registry
            && response.url().origin() == self.api.origin();
        let Some(challenge) = Challenge::of(response.headers()).filter(|_| asks) else {
            return Ok(response);
        };
        self.authorization = self.answer(challenge).await?;
        if self.authorization.is_none() {
            return Ok(response);
        }
        request.authorization = self.authorization.clone();
        self.send_guarded(&request).await
    }

    /// A registry on loopback may speak HTTP or HTTPS. HTTP is tried first: a TLS server hangs up
    /// or answers 400 at once, where a plain one may wait for ever for the end of a TLS greeting.
    async fn find_loopback_api(&self) -> Result<Url> {
        let mut plain = self.api.clone();
        let _ = plain.set_scheme("http");
        let start = Instant::now();
        match self.send_guarded(&Request::new(Method::GET, plain.clone())).await {
            Ok(response) if response.status() != StatusCode::BAD_REQUEST => Ok(plain),
            Err(stalled) if start.elapsed() >= self.http().limits.stall => Err(stalled),
            _ => Ok(self.api.clone()),
        }
    }

    async fn send_guarded(&self, request: &Request) -> Result<Response> {
        // A blob is checked against its digest, so a redirect may take it over any route.
        let is_checked = matches!(self.access, Access::Pull)
            && request.url.as_str().starts_with(self.url("blobs/").as_str());
        let guard = |url: &Url, _: &mut HeaderMap| {
            let stays_here = is_loopback(url) && is_loopback(&self.api);
            if url.scheme() == "https" || stays_here || is_checked {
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

    async fn answer(&mut self, challenge: Challenge) -> Result<Option<HeaderValue>> {
        if self.credentials.is_none() {
            self.credentials = Some(match (&self.sources.docker_config, self.access) {
                (_, Access::RestrictedPull(_)) => {
                    Err("docker's credentials are not used for code that others name".into())
                }
                (None, _) => Err("there is no home folder, and DOCKER_CONFIG is not set".into()),
                (Some(config), _) => {
                    credentials::find(config.clone(), self.reference.credential_keys()).await
                }
            });
        }
        match challenge {
            Challenge::Basic => Ok(self.password()),
            Challenge::Bearer { realm, service } => self.token(&realm, service).await.map(Some),
        }
    }

    fn password(&self) -> Option<HeaderValue> {
        match &self.credentials {
            Some(Ok(DockerCredential::UsernamePassword(user, password))) => {
                basic_auth(user.as_bytes(), password.as_bytes())
            }
            _ => None,
        }
    }

    async fn token(&self, realm: &str, service: Option<String>) -> Result<HeaderValue> {
        let mut url = Url::parse(realm).map_err(|_| {
            failed(self.action, format!("its token server `{}` is no URL", excerpt(realm)))
        })?;
        let rights = if matches!(self.access, Access::Push) { "pull,push" } else { "pull" };
        let scope = format!("repository:{}:{rights}", self.reference.repository);
        let mut fields = vec![("scope", scope.as_str())];
        fields.extend(service.as_deref().map(|service| ("service", service)));
        let request = if let Some(Ok(DockerCredential::IdentityToken(token))) = &self.credentials {
            fields.extend([("grant_type", "refresh_token"), ("client_id", "farcall")]);
            fields.push(("refresh_token", token));
            let form =
                form_urlencoded::Serializer::new(String::new()).extend_pairs(fields).finish();
            Request::new(Method::POST, url).body("application/x-www-form-urlencoded", form)
        } else {
            url.query_pairs_mut().extend_pairs(fields);
            Request { authorization: self.password(), ..Request::new(Method::GET, url) }
        };
        let response = self.send_guarded(&request).await?;
        if !response.status().is_success() {
            return Err(self.refused("registry's token server", response).await);
        }
        let answer = self.json(response).await?;
        let token = |field: &str| answer[field].as_str().filter(|token| !token.is_empty());
        (token("token").or_else(|| token("access_token")))
            .and_then(|token| secret_header(&format!("Bearer {token}")))
            .ok_or_else(|| failed(self.action, "the registry's token server gave no token"))
    }

    async fn json(&self, response: Response) -> Result<Value> {
        let bytes = self.http().read(self.action, response, MAX_RESPONSE_SIZE, |_, _| {}).await?;
        Ok(serde_json::from_slice(&bytes).unwrap_or_default())
    }

    async fn refused(&self, who: &str, response: Response) -> Error {
        let status = response.status();
        let mut error = failed(self.action, format!("the {who} answered {status}"));
        let answer = self.json(response).await.unwrap_or_default();
        if let Some(message) = answer["errors"][0]["message"].as_str() {
            error = error.with_note(format!("it says: {}", excerpt(message)));
        }
        match status.as_u16() {
            401 | 403 => error
                .with_note(match &self.credentials {
                    Some(Ok(_)) => "docker's credentials for it were not enough",
                    Some(Err(why)) => why,
                    None => "no credentials were sent",
                })
                .with_help(format!(
                    "check the repository's name, and log in with `docker login {}`",
                    self.reference.registry
                )),
            404 => error.with_help("check the repository's name, and the tag or digest"),
            429 | 500.. => error.with_help("try again later"),
            _ => error,
        }
    }
}

impl Challenge {
    fn of(headers: &HeaderMap) -> Option<Self> {
        let values = headers.get_all(header::WWW_AUTHENTICATE).into_iter();
        let offered: Vec<_> = values
            .filter_map(|value| http_auth::parse_challenges(value.to_str().ok()?).ok())
            .flatten()
            .collect();
        let find = |scheme| offered.iter().find(|it| it.scheme.eq_ignore_ascii_case(scheme));
        let parameter = |challenge: &ChallengeRef<'_>, name| {
            let found = challenge.params.iter().find(|(key, _)| key.eq_ignore_ascii_case(name));
            found.map(|(_, value)| value.to_unescaped())
        };
        match find("bearer") {
            Some(it) => Some(Self::Bearer {
                realm: parameter(it, "realm")?,
                service: parameter(it, "service"),
            }),
            None => find("basic").map(|_| Self::Basic),
        }
    }
}
