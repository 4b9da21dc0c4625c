//! Signed code, in `wasmsign2`'s format: a first section, `signature`, signs all that follows it.

use std::io::Read as _;

use farcall_wire::{Digest, ErrorKind, Result, text::Hex};
use wasmparser::BinaryReader;
use wasmsign2::{Module, SignatureData};

use super::Verified;
use crate::{
    base::files::blocking,
    tenant::{PublicKey, SigningKey},
};

const HEADER: usize = 8;
/// Room for about two hundred signatures, each of which takes time to check.
const MAX_SECTION_SIZE: usize = 16 << 10;

/// What a component says of who signed it. Only a key can tell whether that is true.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Signature {
    /// The component is not signed.
    Absent,
    /// The component was changed after it was signed, or its signature is damaged.
    Broken,
    /// The component is as it was signed. These are the ids of the keys, where the signer gave them.
    Intact(Vec<String>),
}

/// The signatures that cover the whole of a component.
struct Signed<'a> {
    header: &'a [u8],
    signatures: SignatureData,
    body: &'a [u8],
}

impl Verified {
    /// Reads the component's signature. This blocks while it hashes.
    pub(crate) fn signature(&self) -> Signature {
        Signed::of(self.bytes()).map_or_else(|why| why, |it| Signature::Intact(it.key_ids()))
    }

    /// Fails unless one of the keys that `group` trusts has signed it. With no keys, any code passes.
    pub(crate) async fn check_signed(&self, group: &str, trusted: &[PublicKey]) -> Result<()> {
        if trusted.is_empty() {
            return Ok(());
        }
        let (code, keys) = (self.clone(), trusted.to_vec());
        let flaw = blocking(move || match Signed::of(code.bytes()) {
            Ok(signed) if keys.iter().any(|key| signed.is_by(key)) => None,
            Ok(_) => Some("no key that the group trusts has signed it"),
            Err(Signature::Absent) => Some("it is not signed"),
            Err(_) => Some("it was changed after it was signed"),
        });
        let Some(flaw) = flaw.await else { return Ok(()) };
        let ids: Vec<_> = trusted.iter().map(ToString::to_string).collect();
        Err(ErrorKind::Codebase
            .error(format!("could not verify {}: {flaw}", self.digest()))
            .with_note(format!("group `{group}` runs only code signed by {}", ids.join(" or ")))
            .with_help("sign it with `farcall publish FILE DESTINATION --sign KEY`"))
    }
}

impl SigningKey {
    /// `component` with this key's signature, beside any that it has from others. The same
    /// component and key always give the same bytes. This blocks while it works.
    pub fn sign(&self, component: &[u8]) -> Result<Vec<u8>> {
        let code = Verified::from_component(component.to_vec())?;
        let (public, earlier) = (self.public_key(), Signed::of(code.bytes()).ok());
        if earlier.as_ref().is_some_and(|signed| signed.is_by(&public)) {
            return Ok(component.to_vec());
        }
        let mut bytes = Vec::new();
        let signed = Module::deserialize(&mut &*component).and_then(|module| match earlier {
            Some(_) => Ok(self.0.sign_multi(module, Some(&public.id()), false, false)?.0),
            None => self.0.sign(module, Some(&public.id())),
        });
        signed.and_then(|module| module.serialize(&mut bytes)).map_err(|why| {
            ErrorKind::Codebase.error(format!("could not sign the component: {why}"))
        })?;
        Ok(bytes)
    }
}

impl<'a> Signed<'a> {
    fn of(component: &'a [u8]) -> Result<Self, Signature> {
        let (header, sections) = component.split_at_checked(HEADER).ok_or(Signature::Absent)?;
        let (section, body) = split_signature(sections).ok_or(Signature::Absent)?;
        let is_sound = section.len() <= MAX_SECTION_SIZE && check_lengths(section).is_ok();
        let signatures = is_sound.then(|| SignatureData::deserialize(section).ok()).flatten();
        let mut signatures = signatures.ok_or(Signature::Broken)?;
        // The format also lets the first parts of what was signed pass for the whole.
        let digest = Digest::of(body);
        signatures.signed_hashes_set.retain(|set| {
            !set.signatures.is_empty()
                && set.hashes.last().is_some_and(|it| it == digest.as_bytes())
        });
        match signatures.signed_hashes_set.is_empty() {
            true => Err(Signature::Broken),
            false => Ok(Self { header, signatures, body }),
        }
    }

    fn is_by(&self, key: &PublicKey) -> bool {
        let verify = |it: Vec<u8>| key.0.verify(&mut self.header.chain(self.body), Some(&it));
        self.signatures.serialize().and_then(verify).is_ok()
    }

    fn key_ids(&self) -> Vec<String> {
        let signatures = self.signatures.signed_hashes_set.iter().flat_map(|set| &set.signatures);
        signatures.filter_map(|it| Some(Hex(it.key_id.as_ref()?).to_string())).collect()
    }
}

/// What the first section holds, if it is the signature, and the sections after it.
fn split_signature(sections: &[u8]) -> Option<(&[u8], &[u8])> {
    let mut reader = BinaryReader::new(sections.strip_prefix(&[0])?, 0);
    let mut section = reader.read_reader().ok()?;
    (section.read_string().ok()? == "signature").then_some(())?;
    let [content, rest] = [section, reader].map(|mut it| it.read_bytes(it.bytes_remaining()).ok());
    content.zip(rest)
}

/// `wasmsign2` allocates as much as a length promises, before it looks for the bytes.
fn check_lengths(section: &[u8]) -> wasmparser::Result<()> {
    const ALGORITHMS: usize = 3;
    const HASH: usize = 32;
    let mut section = BinaryReader::new(section, 0);
    section.read_bytes(ALGORITHMS)?;
    for _ in 0..section.read_var_u32()? {
        let mut set = section.read_reader()?;
        for _ in 0..set.read_var_u32()? {
            set.read_bytes(HASH)?;
        }
        for _ in 0..set.read_var_u32()? {
            let mut signature = set.read_reader()?;
            let _key_algorithm_and_bytes =
                (signature.read_reader()?, signature.read_u8()?, signature.read_reader()?);
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use proptest::{
        prelude::*,
        sample::Index,
        test_runner::{Config, RngSeed},
    };

    use super::*;

    fn component() -> Vec<u8> {
        wat::parse_str(r#"(component (import "a" (func)) (core module (memory 1)))"#).unwrap()
    }

    fn is_by(code: &[u8], key: &SigningKey) -> bool {
        Signed::of(code).is_ok_and(|signed| signed.is_by(&key.public_key()))
    }

    #[test]
    fn wasmsign2_accepts_what_is_signed_here_and_the_other_way_round() {
        let key = SigningKey::generate();
        let ours = key.sign(&component()).unwrap();
        key.public_key().0.attach_default_key_id().verify(&mut &*ours, None).unwrap();

        let (module, mut theirs) = (Module::deserialize(&mut &*component()).unwrap(), Vec::new());
        key.0.sign(module, None).unwrap().serialize(&mut theirs).unwrap();
        assert!(is_by(&theirs, &key) && !is_by(&theirs, &SigningKey::generate()));
    }

    #[test]
    fn a_second_key_signs_beside_the_first() {
        let keys = [SigningKey::generate(), SigningKey::generate()];
        let both = keys[1].sign(&keys[0].sign(&component()).unwrap()).unwrap();
        assert!(keys.iter().all(|key| is_by(&both, key) && key.sign(&both).unwrap() == both));
        let ids = keys.map(|key| key.public_key().to_string());
        assert_eq!(
            Verified::from_component(both).unwrap().signature(),
            Signature::Intact(ids.into())
        );
    }

    #[test]
    fn the_first_part_of_signed_code_does_not_pass_for_the_whole() {
        let key = SigningKey::generate();
        let module = Module::deserialize(&mut &*component()).unwrap();
        let parts = module.split(|section| matches!(section, wasmsign2::Section::Standard(_)));
        let mut parts = parts.unwrap();
        parts.sections.extend(parts.sections.clone());
        let mut signed = key.0.sign_multi(parts, None, false, false).unwrap().0;
        let (mut whole, mut cut) = (Vec::new(), Vec::new());
        signed.serialize(&mut whole).unwrap();
        signed.sections.truncate(1 + signed.sections.len() / 2);
        signed.serialize(&mut cut).unwrap();
        key.public_key().0.verify(&mut &*cut, None).unwrap();
        assert!(is_by(&whole, &key) && !is_by(&cut, &key));
    }

    #[test]
    fn a_length_that_promises_gigabytes_is_not_believed() {
        assert!(check_lengths(b"\x01\x01\x01\x01\xff\xff\xff\xff\x0f").is_err());
    }

    proptest! {
        #![proptest_config(Config {
            cases: 64,
            rng_seed: RngSeed::Fixed(7099),
            failure_persistence: None,
            ..Config::default()
        })]

        #[test]
        fn damaged_code_passes_only_if_what_was_signed_is_whole(at: Index, flip in 1..=255_u8) {
            let key = SigningKey::generate();
            let mut code = key.sign(&component()).unwrap();
            *at.get_mut(&mut code) ^= flip;
            let original = component();
            let (header, body) = original.split_at(HEADER);
            prop_assert!(!is_by(&code, &key) || (code.starts_with(header) && code.ends_with(body)));
        }
    }
}
