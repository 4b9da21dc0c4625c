//! The keys that stored secrets are encrypted with. This is part of the data folder's format.
//!
//! An encrypted value is [`MARK`], the key's id, a random nonce, and then the secret under
//! ChaCha20-Poly1305. Its row's key is the associated data, so it opens only under its own group and name.

use std::path::Path;

use base64::{Engine as _, engine::general_purpose::STANDARD_NO_PAD};
use farcall_wire::{
    Digest, Error, ErrorKind, Result,
    text::{Detect, decode, parse_hex},
};
use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};

use crate::base::files::read_at_most;

/// A plain secret is UTF-8, which never has the byte 0xff. The second byte is the version.
const MARK: [u8; 2] = [0xff, 1];
const MAX_FILE: u64 = 16 << 10;

/// Tells keys apart, and gives nothing of them away.
pub(super) type KeyId = [u8; 8];

/// The keys that a host was given, of which there may be none. The first is the one to encrypt with.
#[derive(Default)]
pub(crate) struct Keyring(Vec<Key>);

pub(super) struct Key {
    pub(super) id: KeyId,
    cipher: LessSafeKey,
}

impl Keyring {
    /// Reads a key file, which must be outside `data`. This blocks.
    pub(crate) fn from_file(file: &Path, data: Option<&Path>) -> Result<Self> {
        let source = format!("the secrets key file {}", file.display());
        let bytes = read_at_most(file, MAX_FILE)
            .map_err(|why| unusable(&format!("cannot read {source}: {why}")))?;
        let data = data.and_then(|data| data.canonicalize().ok());
        if data.zip(file.canonicalize().ok()).is_some_and(|(data, file)| file.starts_with(data)) {
            return Err(ErrorKind::Storage
                .error(format!("{source} is inside the data folder, beside what it protects"))
                .with_help("move it out of that folder, and keep it apart from the backups too"));
        }
        match <[u8; 32]>::try_from(&bytes[..]) {
            Ok(raw) if str::from_utf8(&raw).is_err() => Ok(Self(vec![Key::new(&raw)])),
            _ => Self::parse(&decode(&bytes, Detect::ByMark).unwrap_or_default(), &source),
        }
    }

    /// Reads keys in hex or base64, with white space or commas between them. No error shows the text.
    pub(crate) fn parse(text: &str, source: &str) -> Result<Self> {
        let words = text.split(|c: char| c.is_whitespace() || c == ',').filter(|it| !it.is_empty());
        let key = |word: &str| {
            let base64 =
                || STANDARD_NO_PAD.decode(word.trim_end_matches('=')).ok()?.try_into().ok();
            parse_hex(word).or_else(base64).map(|bytes| Key::new(&bytes))
        };
        let keys = words.map(key).collect::<Option<Vec<_>>>().filter(|keys| !keys.is_empty());
        keys.map(Self)
            .ok_or_else(|| unusable(&format!("{source} is not 32 bytes in hex or base64")))
    }

    pub(super) fn first(&self) -> Option<&Key> {
        self.0.first()
    }

    pub(super) fn find(&self, id: &[u8]) -> Result<&Key> {
        self.0.iter().find(|key| key.id == id).ok_or_else(|| match self.first() {
            None => ErrorKind::Storage
                .error("the stored secrets are encrypted, and this host was given no key")
                .with_help("start it with --secrets-key-file FILE, or with the key in FARCALL_SECRETS_KEY"),
            Some(_) => ErrorKind::Storage
                .error("the stored secrets are encrypted with another key than this host was given")
                .with_help("start it with that key; to change keys, give the new one and then the old one, a line each"),
        })
    }

    /// The secret that the row `row` holds as `value`, encrypted or not.
    pub(super) fn decrypt(&self, row: &[u8], value: &[u8]) -> Result<Vec<u8>> {
        if value.first() != MARK.first() {
            return Ok(value.to_vec());
        }
        let damaged = || {
            ErrorKind::Storage
                .error("its encrypted value is damaged, or is another secret's")
                .with_help("set it again with `farcall secret set`")
        };
        let id = key_id(value).ok_or_else(damaged)?;
        let rest = &value[MARK.len() + id.len()..];
        let (nonce, sealed) = rest.split_first_chunk().ok_or_else(damaged)?;
        let (nonce, mut sealed) = (Nonce::assume_unique_for_key(*nonce), sealed.to_vec());
        let opened = self.find(id)?.cipher.open_in_place(nonce, Aad::from(row), &mut sealed);
        opened.map(|secret| secret.to_vec()).map_err(|_| damaged())
    }
}

impl Key {
    fn new(bytes: &[u8; 32]) -> Self {
        let digest = Digest::of(&[b"farcall secrets key id", &bytes[..]].concat());
        let key = UnboundKey::new(&CHACHA20_POLY1305, bytes).expect("its keys are 32 bytes");
        Self { id: std::array::from_fn(|at| digest.as_bytes()[at]), cipher: LessSafeKey::new(key) }
    }

    pub(super) fn encrypt(&self, row: &[u8], mut secret: Vec<u8>) -> Vec<u8> {
        let mut nonce = [0; NONCE_LEN];
        getrandom::fill(&mut nonce).expect("the system has random numbers");
        self.cipher
            .seal_in_place_append_tag(
                Nonce::assume_unique_for_key(nonce),
                Aad::from(row),
                &mut secret,
            )
            .expect("a secret is far shorter than the cipher's limit");
        [&MARK[..], &self.id, &nonce, &secret].concat()
    }
}

/// The key that `value` is encrypted with, if it is encrypted.
pub(super) fn key_id(value: &[u8]) -> Option<&KeyId> {
    value.strip_prefix(&MARK)?.first_chunk()
}

fn unusable(why: &str) -> Error {
    ErrorKind::Storage.error(why).with_help("`openssl rand -hex 32` makes a key")
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: proptest::test_runner::RngSeed::Fixed(7099),
            ..ProptestConfig::default()
        })]

        #[test]
        fn a_secret_opens_only_whole_and_in_its_own_row(key: [u8; 32], secret: String, at: usize) {
            let keys = Keyring::parse(&STANDARD_NO_PAD.encode(key), "it").unwrap();
            let mut value = keys.first().unwrap().encrypt(b"secret/a/b", secret.clone().into());
            prop_assert_eq!(keys.decrypt(b"secret/a/b", &value).unwrap(), secret.as_bytes());
            prop_assert!(keys.decrypt(b"secret/c/b", &value).is_err());
            let at = 1 + at % (value.len() - 1);
            prop_assert!(keys.decrypt(b"secret/a/b", &value[..at]).is_err());
            value[at] ^= 1;
            prop_assert!(keys.decrypt(b"secret/a/b", &value).is_err());
        }

        #[test]
        fn short_text_is_no_key(text in "\\PC{0,42}") {
            prop_assert!(Keyring::parse(&text, "it").is_err());
        }
    }
}
