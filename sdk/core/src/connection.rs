//! A client of one host, with what the packages ask of its registry.

use std::{path::PathBuf, time::Duration};

use farcall_client::{
    Client, ClientOptions, Reference,
    hosting::{admin, prelude::*},
};
use farcall_wire::Result;
use serde::Deserialize;
use serde_json::{Value as Json, json};

use crate::{Remote, errors::malformed};

/// How long a closing client waits for its connections.
const CLOSE_TIME: Duration = Duration::from_secs(1);

#[derive(Clone, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Options {
    url: Option<String>,
    token: Option<String>,
    insecure: bool,
    ca_files: Vec<PathBuf>,
    certificate: Option<PathBuf>,
    private_key: Option<PathBuf>,
    seconds: Option<f64>,
}

/// What `farcall sdk bind` prints, and what to do with it.
#[derive(Deserialize)]
pub struct Binding {
    /// A plugin has none.
    name: Option<String>,
    codebase: Vec<String>,
    options: Vec<(String, String)>,
    replace: bool,
}

#[derive(Clone)]
pub struct Connection(Client);

/// Settings that a program gives as its own tables, in the form that hosts read.
pub fn toml_of(json: &str) -> Result<String> {
    let table: toml::Table =
        serde_json::from_str(json).map_err(|why| malformed(why).at("the settings"))?;
    Ok(table.to_string())
}

impl Options {
    pub fn parse(json: &str) -> Result<Self> {
        serde_json::from_str(json).map_err(|why| malformed(why).at("the options"))
    }
}

impl Binding {
    pub fn parse(json: &str) -> Result<Self> {
        serde_json::from_str(json).map_err(malformed)
    }
}

impl Connection {
    /// Nothing is dialled until the first call.
    pub fn new(given: Options) -> Result<Self> {
        let mut options = ClientOptions::default();
        options.host = given.url.map(|url| url.parse()).transpose()?;
        (options.token, options.insecure) = (given.token, given.insecure);
        (options.ca_files, options.certificate) = (given.ca_files, given.certificate);
        options.private_key = given.private_key;
        options.timeout =
            given.seconds.map(Duration::try_from_secs_f64).transpose().map_err(malformed)?;
        Ok(Self(Client::new(options)))
    }

    pub async fn lookup(self, target: String) -> Result<Remote> {
        Remote::of(self.0.lookup(&target).await?).await
    }

    /// Returns the service, and its `digest`, `warnings` and `changes`.
    pub async fn bind(
        self,
        Binding { name, codebase, options, replace }: Binding,
        imports: Vec<(String, Reference)>,
    ) -> Result<(Remote, Json)> {
        let registry = self.0.registry(None)?;
        let bind = match &name {
            Some(name) if imports.is_empty() => {
                registry.stub.bind_service(name, &codebase, &options, replace, None)
            }
            name => registry.stub.supply(name.as_deref(), &codebase, &options, replace, &imports),
        };
        // The client's timeout is meant for calls, and compiling takes longer.
        let bound = registry.with_token(bind.timeout(Duration::MAX)).await?;
        let told =
            json!({ "digest": bound.digest, "warnings": bound.warnings, "changes": bound.changes });
        // A stub that was looked up outlives a restart of its host.
        let service = match name {
            Some(name) => self.lookup(name).await?,
            None => Remote::of(bound.service).await?,
        };
        Ok((service, told))
    }

    pub async fn bind_object(self, name: String, object: Reference, replace: bool) -> Result<()> {
        if replace {
            self.0.rebind(&name, &object).await
        } else {
            self.0.bind(&name, &object).await
        }
    }

    /// Has the host run `parcel`, under the policy in the TOML text `policy`.
    pub async fn open_parcel(self, parcel: Remote, policy: String) -> Result<Remote> {
        let registry = self.0.registry(None)?;
        let opened =
            registry.with_token(registry.stub.open_parcel(&parcel.reference, &policy)).await?;
        Ok(parcel.catalog.object(opened).await)
    }

    /// Gives up all objects at once, and tells the host to stop if it `is_own`.
    pub async fn close(self, is_own: bool) -> Result<()> {
        let closing = async {
            if is_own && let Ok(registry) = self.0.registry(None) {
                let admin: admin::Admin = registry.well_known(admin::ID)?;
                _ = registry.with_token(admin.stop()).await;
            }
            self.0.close().await;
            Ok(())
        };
        tokio::time::timeout(CLOSE_TIME, closing).await.unwrap_or(Ok(()))
    }
}
