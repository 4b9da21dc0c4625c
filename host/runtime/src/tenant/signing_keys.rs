//! Ed25519 keys for signed code, in the files that `wasmsign2` reads and writes.

use std::{
    fmt,
    fs::OpenOptions,
    io,
    io::Write as _,
    path::{Path, PathBuf},
};

use farcall_wire::{
    Error, ErrorKind, Result,
    text::{Detect, Hex, decode},
};

use crate::base::files::read_at_most;

const MAX_FILE_SIZE: u64 = 16 << 10;

/// The public half of a key, which a [`Group`](crate::Group) can trust. It prints as its id.
#[derive(Clone, PartialEq, Eq)]
pub struct PublicKey(pub(crate) wasmsign2::PublicKey);

/// The secret half of a key, which [signs](Self::sign) components.
#[derive(Clone)]
pub struct SigningKey(pub(crate) wasmsign2::SecretKey);

impl PublicKey {
    /// Reads a file that `farcall keygen` or `wasmsign2 keygen` wrote, or an Ed25519 key in PEM or DER.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let bytes = read(path)?;
        parse(&bytes, wasmsign2::PublicKey::from_any).map(Self).ok_or_else(|| {
            match parse(&bytes, wasmsign2::SecretKey::from_any) {
                Some(_) => unusable(path, "it is a secret key").with_help("name its .pub file"),
                None => not_a_key(path),
            }
        })
    }

    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        self.0.to_bytes()
    }

    pub(crate) fn from_bytes(bytes: &[u8]) -> Option<Self> {
        wasmsign2::PublicKey::from_bytes(bytes).ok().map(Self)
    }

    /// The id by which a signature names this key.
    pub(crate) fn id(&self) -> Vec<u8> {
        self.0.clone().attach_default_key_id().key_id.unwrap_or_default()
    }
}

impl SigningKey {
    /// A new key, from the system's randomness.
    pub fn generate() -> Self {
        Self(wasmsign2::KeyPair::generate().sk)
    }

    /// Reads a file that `farcall keygen` or `wasmsign2 keygen` wrote, or an Ed25519 key in PEM or DER.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let bytes = read(path)?;
        let Some(key) = parse(&bytes, wasmsign2::SecretKey::from_any) else {
            return Err(match parse(&bytes, wasmsign2::PublicKey::from_any) {
                Some(_) => unusable(path, "it is a public key").with_help("name its secret half"),
                None => not_a_key(path),
            });
        };
        let is_whole = key.sk.validate_public_key(&key.sk.public_key()).is_ok();
        is_whole.then_some(Self(key)).ok_or_else(|| unusable(path, "it is damaged"))
    }

    /// The public half of this key.
    pub fn public_key(&self) -> PublicKey {
        PublicKey(wasmsign2::PublicKey { pk: self.0.sk.public_key(), key_id: None })
    }

    /// Writes this key to `path`, for its owner's eyes alone, and the public half to `PATH.pub`,
    /// which it returns. Neither file may exist.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<PathBuf> {
        let (secret, public) = (path.as_ref(), path.as_ref().with_added_extension("pub"));
        create(secret, &self.0.to_bytes(), 0o600)?;
        create(&public, &self.public_key().0.to_bytes(), 0o644)
            .inspect_err(|_| _ = std::fs::remove_file(secret))?;
        Ok(public)
    }
}

impl fmt::Display for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&Hex(&self.id()), f)
    }
}

impl fmt::Debug for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "PublicKey({self})")
    }
}

impl fmt::Debug for SigningKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "SigningKey({})", self.public_key())
    }
}

/// Parses a key. PEM is tried again with its encoding and white space normalized.
fn parse<K, E>(bytes: &[u8], parse: fn(&[u8]) -> Result<K, E>) -> Option<K> {
    parse(bytes).ok().or_else(|| {
        let (Ok(text) | Err(text)) = decode(bytes, Detect::ByContent);
        let lines = text.trim_start_matches('\u{feff}').split(['\r', '\n']).map(str::trim);
        let lines: Vec<_> = lines.filter(|line| !line.is_empty()).collect();
        parse(lines.join("\n").as_bytes()).ok()
    })
}

fn read(path: &Path) -> Result<Vec<u8>> {
    read_at_most(path, MAX_FILE_SIZE)
        .map_err(|why| unusable(path, why).with_help("`farcall keygen FILE` makes a key"))
}

#[cfg_attr(not(unix), expect(unused_variables))]
fn create(path: &Path, bytes: &[u8], mode: u32) -> Result<()> {
    let mut options = OpenOptions::new();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, mode);
    let file = options.write(true).create_new(true).open(path);
    file.and_then(|mut file| file.write_all(bytes).and_then(|()| file.sync_all())).map_err(|why| {
        let error = ErrorKind::Storage.error(format!("cannot write {}: {why}", path.display()));
        error.with_help(match why.kind() {
            io::ErrorKind::AlreadyExists => "a key is never replaced: give another file's name",
            _ => "name a file in a folder that you can write to",
        })
    })
}

fn not_a_key(path: &Path) -> Error {
    unusable(path, "it is not an Ed25519 key in wasmsign2's format, PEM or DER")
        .with_help("`farcall keygen FILE` makes one")
}

fn unusable(path: &Path, why: impl fmt::Display) -> Error {
    ErrorKind::Codebase.error(format!("cannot use the key {}: {why}", path.display()))
}
