//! Finds the token for a host. A token from a data folder is sent only after the host proves that it
//! has it, at the address that was dialled. The port may belong to another program, which may also
//! relay to the real host.

use std::path::PathBuf;

use farcall_wire::{Address, Digest, ErrorKind, Result, Writer, protocol::MAX_TOKEN};

use crate::{
    Client, Metadata, Reference, Stub,
    lookup::as_unreachable,
    reference::{Form, random_id},
    registry::wit::Registry,
};

/// The operator's token, in a host's data folder.
pub const TOKEN_FILE: &str = "admin.token";

/// The key in the metadata of a registry's reply that says that the host does not know the token.
pub const UNKNOWN_TOKEN: &str = "farcall-unknown-token";

/// Warns if `reply` says that the host has served the program as if it had shown no token.
pub(crate) fn warn_if_unknown(reply: &Metadata) {
    if reply.get(UNKNOWN_TOKEN).is_some() {
        tracing::warn!(
            "the token is not this host's, or has been revoked, so the host takes its caller for anonymous; check FARCALL_TOKEN"
        );
    }
}

/// `$FARCALL_DATA`, else the platform's folder for farcall's data.
pub fn default_data_folder() -> Option<PathBuf> {
    let named = std::env::var_os("FARCALL_DATA").filter(|folder| !folder.is_empty());
    named.map(PathBuf::from).or_else(|| {
        Some(directories::ProjectDirs::from("", "", "farcall")?.data_local_dir().to_owned())
    })
}

/// What a host that knows `token` answers, on a connection that reached it at `address`. The address
/// is in it so that an impostor gains nothing by passing the challenge on to the real host.
pub fn proof(challenge: &[u8], address: &Address, token: &str) -> Vec<u8> {
    let mut statement = Vec::new();
    [challenge, address.to_string().as_bytes(), token.as_bytes()]
        .into_iter()
        .for_each(|part| statement.put_counted(part));
    Digest::of(&statement).as_bytes().to_vec()
}

/// Offers the program's own token to the host of `object`, which the program has named. Returns whether
/// there is such a token.
pub(crate) fn offer_given(client: &Client, object: &Reference) -> Result<bool> {
    let Form::Remote(remote) = &object.0 else { return Ok(false) };
    let Some(token) = given(client) else { return Ok(false) };
    if token.len() > MAX_TOKEN {
        return Err(ErrorKind::Denied
            .error(format!("the token is {} bytes, and none is over {MAX_TOKEN}", token.len()))
            .with_help("set FARCALL_TOKEN to the token alone"));
    }
    remote.link.set_token(token, None);
    Ok(true)
}

/// Offers any token that this host may be shown. Returns whether there is one.
pub(crate) async fn offer_any(client: &Client, registry: &Registry) -> Result<bool> {
    let Form::Remote(remote) = &registry.reference().0 else { return Ok(false) };
    // The challenge is always sent, so that an absent host is `unreachable` before anything changes.
    let (challenge, before) = (random_id(), remote.link.connection());
    let answer = registry.prove(challenge.as_bytes()).await.map_err(as_unreachable)?;
    let Some(connection) = before.or_else(|| remote.link.connection()) else { return Ok(false) };
    let options = client.options();
    if given(client).is_some() {
        remote.link.check_private(&connection)?;
        return offer_given(client, registry.reference());
    }
    let file =
        options.data.clone().or_else(default_data_folder).map(|folder| folder.join(TOKEN_FILE));
    let token = file.and_then(|file| std::fs::read_to_string(file).ok());
    let is_proved = |token: &&str| {
        connection
            .peer
            .as_ref()
            .is_some_and(|peer| answer == proof(challenge.as_bytes(), peer, token))
    };
    let Some(token) = token.as_deref().map(str::trim).filter(is_proved) else { return Ok(false) };
    remote.link.check_private(&connection)?;
    remote.link.set_token(token.to_owned(), Some(&connection));
    Ok(true)
}

fn given(client: &Client) -> Option<String> {
    client.options().token.clone().or_else(|| client.ambient("FARCALL_TOKEN"))
}
