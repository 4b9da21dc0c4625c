//! The token that a link shows its host. It crosses a network unencrypted only if the user allows that.
//!
//! It is sent once for each connection, since a token in each call would cost a hash each time. A call
//! that is passed on is marked, or else a relay would lend its token and certificate to others.

use std::sync::Arc;

use farcall_wire::{ErrorKind, Result, protocol::Frame};

use super::{Link, State};
use crate::caller::Connection;

pub(super) struct LinkToken {
    token: String,
    /// The one connection whose host has proved that it wrote the token.
    only_on: Option<u64>,
    /// The last connection on which the token was shown or withheld.
    settled_on: Option<u64>,
}

impl Link {
    /// From now on this end's own calls show `token`.
    pub(crate) fn set_token(&self, token: String, only_on: Option<&Connection>) {
        let only_on = only_on.map(|connection| connection.id);
        let mut state = self.lock();
        if !state.token.as_ref().is_some_and(|old| old.token == token && old.only_on == only_on) {
            state.token = Some(LinkToken { token, only_on, settled_on: None });
        }
    }

    /// Has `other` show the token too, unless it is one that only a host which has proved itself may see.
    pub(crate) fn share_token(&self, other: &Self) {
        let token =
            self.lock().token.as_ref().filter(|it| it.only_on.is_none()).map(|it| it.token.clone());
        token.into_iter().for_each(|token| other.set_token(token, None));
    }

    pub(crate) fn connection(&self) -> Option<Arc<Connection>> {
        self.lock().connection.clone()
    }

    /// Fails if a token may not be sent over `connection`.
    pub(crate) fn check_private(&self, connection: &Connection) -> Result<()> {
        if connection.is_private() || self.client.is_insecure() {
            return Ok(());
        }
        Err(ErrorKind::Denied
            .error(format!(
                "the token was not sent to {}: it would cross the network without TLS",
                self.peer_name()
            ))
            .with_help(
                "use the host's farcalls:// URL; or, on a network that you trust, add --insecure",
            ))
    }

    /// Queues the token, unless this connection has had it or may not.
    pub(super) fn show_token(&self, state: &mut State) {
        let (Some(link_token), Some(connection)) = (&mut state.token, &state.connection) else {
            return;
        };
        if link_token.settled_on.replace(connection.id) == Some(connection.id)
            || link_token.only_on.is_some_and(|proved| proved != connection.id)
        {
            return;
        }
        match self.check_private(connection) {
            Ok(()) => state.outbox.push(&Frame::Token(&link_token.token)),
            Err(withheld) => tracing::warn!("{}", withheld.message()),
        }
    }
}
