//! The operator's token. A client sends the token in a data folder only after the host proves that
//! it has it, at the address that was dialled: the port may belong to another program, which may
//! also relay to the real host.

use std::{fs, io, path::Path};

use farcall_client::{
    Caller,
    hosting::{TOKEN_FILE, prelude::*, proof, random_id},
};
use farcall_wire::{Digest, ErrorKind, Result};
use subtle::ConstantTimeEq;

use crate::base::files::write_atomically;

const MAX_CHALLENGE: usize = 64;

pub(crate) struct AdminToken {
    text: String,
    digest: Digest,
}

impl AdminToken {
    pub(crate) fn new(token: &str) -> Option<Self> {
        let text = Some(token.trim()).filter(|text| !text.is_empty())?;
        Some(Self { text: text.to_owned(), digest: Digest::of(text.as_bytes()) })
    }

    /// The token in `data`, which is made if there is none.
    pub(crate) fn of_folder(data: &Path) -> Result<Self> {
        let path = data.join(TOKEN_FILE);
        let failed = |why: io::Error| {
            ErrorKind::Storage
                .error(format!("cannot keep the operator's token in {}: {why}", path.display()))
        };
        match fs::read_to_string(&path).map(|text| Self::new(&text)) {
            Ok(Some(token)) => return Ok(token),
            Err(why) if why.kind() != io::ErrorKind::NotFound => return Err(failed(why)),
            _ => {}
        }
        let text = format!("{}{}", random_id(), random_id());
        write_atomically(&path, format!("{text}\n").as_bytes(), true).map_err(failed)?;
        Ok(Self { digest: Digest::of(text.as_bytes()), text })
    }

    pub(crate) fn text(&self) -> &str {
        &self.text
    }

    pub(super) fn is(&self, given: &Digest) -> bool {
        self.digest.as_bytes().ct_eq(given.as_bytes()).into()
    }

    /// Shows that this host has the token, at the address that `caller` reached.
    pub(crate) fn prove(&self, challenge: &[u8], caller: &Caller) -> Option<Vec<u8>> {
        let reached = caller.connection()?.local.as_ref()?;
        (challenge.len() <= MAX_CHALLENGE).then(|| proof(challenge, reached, &self.text))
    }
}
