//! A registry's logins, from where podman and docker keep them (containers-auth.json(5)).

use std::{
    collections::VecDeque,
    env, io,
    path::{Path, PathBuf},
    process::Stdio,
    time::Duration,
};

use base64::prelude::{BASE64_STANDARD_NO_PAD, Engine as _};
use farcall_wire::text::{Detect, decode};
use serde_json::Value;
use tokio::{
    io::{AsyncReadExt as _, AsyncWriteExt as _},
    process::Command,
    time::timeout,
};

use super::reference::{DOCKER_HUB, canonical_registry};
use crate::base::files::{blocking, read_at_most};

/// A helper may ask its user to unlock a key chain.
const HELPER_TIMEOUT: Duration = Duration::from_secs(60);
const MAX_SIZE: u64 = 4 << 20;

/// The name under which docker keeps Docker Hub's login.
const DOCKER_HUB_KEY: &str = "https://index.docker.io/v1/";

/// The user name with which a helper says that its secret is an identity token.
const TOKEN_USER: &str = "<token>";

#[derive(Clone, PartialEq)]
pub(super) enum Login {
    Password {
        user: String,
        password: Vec<u8>,
    },
    /// An OAuth 2 refresh token, which a token server exchanges.
    IdentityToken {
        user: String,
        token: String,
    },
    /// A bearer token that the registry takes as it is.
    RegistryToken(String),
}

/// The files that may hold logins, in the order in which they are tried.
pub(in crate::codebase) fn auth_files() -> Vec<PathBuf> {
    let named = |name| env::var_os(name).filter(|it| !it.is_empty()).map(PathBuf::from);
    let home = |path| Some(env::home_dir()?.join(path));
    let podman = |folder: PathBuf| folder.join("containers/auth.json");
    let files = [
        named("REGISTRY_AUTH_FILE"),
        named("XDG_RUNTIME_DIR").map(podman),
        named("XDG_CONFIG_HOME").or_else(|| home(".config")).map(podman),
        named("DOCKER_CONFIG").or_else(|| home(".docker")).map(|it| it.join("config.json")),
        home(".dockercfg"),
    ];
    files.into_iter().flatten().collect()
}

/// The logins for one repository. A file is read only once those before it have not been enough.
pub(super) struct Logins {
    registry: String,
    repository: String,
    unread: VecDeque<PathBuf>,
    found: Vec<Login>,
    /// What each file gave, for the error if none is enough. No secret is among it.
    pub notes: Vec<String>,
}

impl Logins {
    pub fn new(files: &[PathBuf], registry: &str, repository: &str) -> Self {
        Self {
            registry: canonical_registry(registry),
            repository: repository.to_owned(),
            unread: files.iter().cloned().collect(),
            found: Vec::new(),
            notes: Vec::new(),
        }
    }

    /// The login at `index` in the order of trying, or `None` past the last.
    pub async fn get(&mut self, index: usize) -> Option<Login> {
        while self.found.len() <= index {
            let file = self.unread.pop_front()?;
            self.read(&file).await;
        }
        Some(self.found[index].clone())
    }

    async fn read(&mut self, file: &Path) {
        let (name, path) = (file.display(), file.to_owned());
        let config = match blocking(move || read_json(&path)).await {
            Ok(config) => config,
            Err(why) if why.kind() == io::ErrorKind::NotFound => return,
            Err(why) => return self.notes.push(format!("could not read {name}: {why}")),
        };
        // `.dockercfg` has its entries at the top.
        let auths = config.get("auths").unwrap_or(&config);
        let (entries, mut logins) = (self.entries(auths), Vec::new());
        let own = self.entries(&config["credHelpers"]);
        let helper = own.first().map_or(&config["credsStore"], |(_, helper)| *helper);
        if let Some(helper) = text(helper) {
            let hub = (self.registry == DOCKER_HUB).then_some(DOCKER_HUB_KEY);
            let mut servers = Vec::from_iter(hub.into_iter().chain([self.registry.as_str()]));
            for (key, _) in own.iter().chain(&entries) {
                servers.extend(Some(*key).filter(|key| !servers.contains(key)));
            }
            match ask_helper(helper, &servers).await {
                Ok(login) => logins.push(login),
                Err(why) => self.notes.push(format!("{why}, which {name} names")),
            }
        }
        logins.extend(entries.iter().flat_map(|(_, entry)| inline_logins(entry)));
        self.notes.push(match logins.is_empty() {
            true => format!("{name} has no credentials for {}", self.registry),
            false => format!("the credentials from {name} were not enough"),
        });
        for login in logins {
            if !self.found.contains(&login) {
                self.found.push(login);
            }
        }
    }

    /// The entries of `table` that cover the repository, the narrowest first. A key is a registry,
    /// a namespace in one, or a URL whose path means nothing.
    fn entries<'a>(&self, table: &'a Value) -> Vec<(&'a str, &'a Value)> {
        let rank = |key: &str| {
            let url = key.strip_prefix("https://").or_else(|| key.strip_prefix("http://"));
            let rest = url.unwrap_or(key).trim_end_matches('/');
            let (registry, path) = rest.split_once('/').unwrap_or((rest, ""));
            let is_whole = url.is_some() || ["", "v1", "v2"].contains(&path);
            let below = self.repository.strip_prefix(path).filter(|_| !is_whole);
            let covers = is_whole || below.is_some_and(|it| it.is_empty() || it.starts_with('/'));
            (covers && canonical_registry(registry) == self.registry)
                .then_some((if is_whole { 0 } else { path.len() }, url.is_none()))
        };
        let all = table.as_object().into_iter().flatten().map(|(key, value)| (key.as_str(), value));
        let mut entries: Vec<_> = all.filter(|(key, _)| rank(key).is_some()).collect();
        entries.sort_by_key(|(key, _)| std::cmp::Reverse(rank(key)));
        entries
    }
}

fn read_json(path: &Path) -> io::Result<Value> {
    let bytes = read_at_most(path, MAX_SIZE)?;
    let (Ok(text) | Err(text)) = decode(&bytes, Detect::ByContent);
    match text.trim_start_matches('\u{feff}').trim() {
        "" => Ok(Value::Null),
        text => serde_json::from_str(text).map_err(|why| {
            io::Error::other(format!("it is not valid JSON, at line {}", why.line()))
        }),
    }
}

fn text(value: &Value) -> Option<&str> {
    value.as_str().filter(|text| !text.is_empty())
}

fn inline_logins(entry: &Value) -> impl Iterator<Item = Login> {
    let encoded = text(&entry["auth"]).and_then(|auth| {
        // `base64` breaks its output into lines.
        let auth = auth.replace(|c: char| c.is_whitespace() || c == '=', "");
        let pair = BASE64_STANDARD_NO_PAD.decode(auth).ok()?;
        let (user, password) = pair.split_at(pair.iter().position(|byte| *byte == b':')?);
        let end = password.iter().rposition(|byte| !b"\0\r\n".contains(byte))?;
        Some((String::from_utf8_lossy(user).into_owned(), password[1..=end].to_vec()))
    });
    let (user, password) = encoded.unwrap_or_else(|| {
        let field = |name| text(&entry[name]).unwrap_or_default();
        (field("username").to_owned(), field("password").into())
    });
    let logins = [
        text(&entry["registrytoken"]).map(|token| Login::RegistryToken(token.into())),
        text(&entry["identitytoken"])
            .map(|token| Login::IdentityToken { user: user.clone(), token: token.into() }),
        (!password.is_empty()).then_some(Login::Password { user, password }),
    ];
    logins.into_iter().flatten()
}

/// The helper's login for the first of `servers` that it knows. What it printed is never shown.
async fn ask_helper(helper: &str, servers: &[&str]) -> Result<Login, String> {
    let program = format!("docker-credential-{helper}");
    for server in servers {
        let answer = match timeout(HELPER_TIMEOUT, run_helper(&program, server)).await {
            Ok(Ok(answer)) => answer,
            Ok(Err(_)) => return Err(format!("could not run the credential helper {program}")),
            Err(_) => return Err(format!("no answer came from the credential helper {program}")),
        };
        let user = text(&answer["Username"]).unwrap_or_default().to_owned();
        match text(&answer["Secret"]) {
            Some(token) if user == TOKEN_USER => {
                return Ok(Login::IdentityToken { user, token: token.into() });
            }
            Some(password) => return Ok(Login::Password { user, password: password.into() }),
            None => {}
        }
    }
    Err(format!("no credentials came from {program}"))
}

/// What `program get` answers, or null if it fails.
async fn run_helper(program: &str, server: &str) -> io::Result<Value> {
    let mut command = Command::new(program);
    command.arg("get").stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null());
    let (mut child, mut answer) = (command.kill_on_drop(true).spawn()?, Vec::new());
    if let Some(mut input) = child.stdin.take() {
        // A helper that has one login need not read this.
        _ = input.write_all(server.as_bytes()).await;
    }
    if let Some(output) = child.stdout.take() {
        output.take(MAX_SIZE).read_to_end(&mut answer).await?;
    }
    let succeeded = child.wait().await?.success();
    Ok(serde_json::from_slice(&answer).ok().filter(|_| succeeded).unwrap_or_default())
}
