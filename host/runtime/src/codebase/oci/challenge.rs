//! A registry's `WWW-Authenticate` header, and the requests that ask its token server for a token.

use http::{HeaderMap, HeaderValue, Method, header};
use url::{Url, form_urlencoded};

use super::credentials::Login;
use crate::codebase::http::{Request, basic_auth};

#[derive(Clone)]
pub(super) enum Challenge {
    Basic,
    Bearer(Bearer),
}

#[derive(Clone)]
pub(super) struct Bearer {
    pub realm: String,
    service: Option<String>,
    /// What the request needs. A registry that is a proxy names another repository here.
    scopes: Vec<String>,
    /// Why a token was refused.
    pub error: Option<String>,
}

impl Challenge {
    pub fn of(headers: &HeaderMap) -> Option<Self> {
        let values = headers.get_all(header::WWW_AUTHENTICATE).into_iter();
        let offered: Vec<_> = values
            .filter_map(|value| http_auth::parse_challenges(value.to_str().ok()?).ok())
            .flatten()
            .collect();
        let find = |scheme| offered.iter().find(|it| it.scheme.eq_ignore_ascii_case(scheme));
        let bearer = find("bearer").and_then(|challenge| {
            let field = |name| {
                let found = challenge.params.iter().find(|(key, _)| key.eq_ignore_ascii_case(name));
                found.map(|(_, value)| value.to_unescaped()).filter(|value| !value.is_empty())
            };
            let scopes = field("scope").unwrap_or_default();
            Some(Self::Bearer(Bearer {
                realm: field("realm")?,
                service: field("service"),
                scopes: scopes.split_whitespace().map(str::to_owned).collect(),
                error: field("error_description").or_else(|| field("error")),
            }))
        });
        bearer.or_else(|| find("basic").map(|_| Self::Basic))
    }
}

impl Bearer {
    /// The request of the token specification, which every token server takes.
    pub fn get(&self, mut url: Url, scope: &str, login: Option<&Login>) -> Request {
        let user = match login {
            Some(Login::Password { user, .. }) => Some(("account", user.as_str())),
            _ => None,
        };
        let scopes = self.scopes_with(scope).map(|scope| ("scope", scope));
        url.query_pairs_mut().extend_pairs(scopes.chain(self.service()).chain(user));
        Request { authorization: login.and_then(basic), ..Request::new(Method::GET, url) }
    }

    /// The OAuth 2 request that exchanges an identity token.
    pub fn post(&self, url: Url, scope: &str, token: &str) -> Request {
        let form = form_urlencoded::Serializer::new(String::new())
            .append_pair("scope", &Vec::from_iter(self.scopes_with(scope)).join(" "))
            .extend_pairs(self.service())
            .extend_pairs([("grant_type", "refresh_token"), ("client_id", "farcall")])
            .append_pair("refresh_token", token)
            .finish();
        Request::new(Method::POST, url).body("application/x-www-form-urlencoded", form)
    }

    fn service(&self) -> Option<(&str, &str)> {
        Some(("service", self.service.as_deref()?))
    }

    /// The session's `own` scope, and those of the challenge that it does not cover.
    fn scopes_with<'a>(&'a self, own: &'a str) -> impl Iterator<Item = &'a str> {
        let is_covered = move |scope: &str| match (scope.rsplit_once(':'), own.rsplit_once(':')) {
            (Some((resource, actions)), Some((ours, allowed))) if resource == ours => {
                actions.split(',').all(|action| allowed.split(',').any(|it| it == action))
            }
            _ => false,
        };
        let others = self.scopes.iter().map(String::as_str).filter(move |it| !is_covered(it));
        [own].into_iter().chain(others)
    }
}

pub(super) fn basic(login: &Login) -> Option<HeaderValue> {
    match login {
        Login::Password { user, password } => basic_auth(user.as_bytes(), password),
        Login::IdentityToken { user, token } => basic_auth(user.as_bytes(), token.as_bytes()),
        Login::RegistryToken(_) => None,
    }
}
