//! A registry's credentials, from where docker keeps them.

use std::{env, fs, io, path::PathBuf, thread, time::Duration};

use docker_credential::{CredentialRetrievalError as Failure, DockerCredential};
use tokio::{sync::oneshot, time::timeout};

/// A helper may ask its user to unlock a key chain.
const TIMEOUT: Duration = Duration::from_secs(60);

/// Where docker's `config.json` would be.
pub(in crate::codebase) fn docker_config() -> Option<PathBuf> {
    let named = env::var_os("DOCKER_CONFIG").filter(|it| !it.is_empty()).map(PathBuf::from);
    Some(named.or_else(|| Some(env::home_dir()?.join(".docker")))?.join("config.json"))
}

/// The credentials under the first of `keys` that has any, or a line that says why there are none.
pub(super) async fn find(config: PathBuf, keys: Vec<String>) -> Result<DockerCredential, String> {
    // A helper that hangs in the runtime's own pool would keep the process from ending.
    let (sender, found) = oneshot::channel();
    let _ = thread::Builder::new().spawn(move || {
        let _ = sender.send(look_up(config, &keys));
    });
    match timeout(TIMEOUT, found).await {
        Ok(Ok(found)) => found,
        _ => Err("docker's credential helper did not answer".into()),
    }
}

fn look_up(config: PathBuf, keys: &[String]) -> Result<DockerCredential, String> {
    let name = config.display();
    let mut why = format!("{name} has no credentials for this registry");
    let text = match fs::read_to_string(&config) {
        Ok(text) => text,
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Err(why),
        Err(error) => return Err(format!("could not read {name}: {error}")),
    };
    let text = text.trim_start_matches('\u{feff}');
    for key in keys {
        // What a helper printed is never shown: it could be a secret.
        why = match docker_credential::get_credential_from_reader(text.as_bytes(), key) {
            Ok(found) => return Ok(found),
            Err(Failure::NoCredentialConfigured) => continue,
            Err(Failure::HelperFailure { helper, .. }) => {
                format!("{helper} gave no credentials for this registry")
            }
            Err(Failure::HelperCommunicationError) => {
                format!("could not run the credential helper that {name} names")
            }
            Err(Failure::ConfigReadError) => format!("{name} is not valid JSON of docker's form"),
            Err(other) => format!("{name}: {other}"),
        };
    }
    Err(why)
}
