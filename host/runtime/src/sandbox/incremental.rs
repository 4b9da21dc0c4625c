//! Compiling with the machine code of functions that an earlier compilation made.
//!
//! An edit of a Python or JavaScript guest changes none of its interpreter's functions. Cranelift
//! looks each function up by a SHA-256 of its body and of the settings, so a component can put
//! nothing in the place of another's code. Functions come and go as one *pack* of bytes, since the
//! compiler's process can open no file.

use std::{
    borrow::Cow,
    collections::HashMap,
    fmt,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use bytes::Bytes;
use farcall_wire::{Reader, Writer};
use parking_lot::Mutex;
use wasmtime::{CacheStore, Config, Engine, Result};

/// A pack is written again once the functions that it lacks come to this fraction of its size.
const STALE: usize = 32;
/// The most that the two lengths of an entry take.
const ENTRY_OVERHEAD: usize = 10;

/// What a compilation starts from. The default reuses nothing, and keeps nothing.
#[derive(Default)]
pub(crate) struct Earlier {
    pub(crate) pack: Bytes,
    /// The most bytes of the pack that it leaves.
    pub(crate) room: usize,
}

/// What a compilation leaves for the next.
#[derive(Default)]
pub(crate) struct Reused {
    /// How many of the earlier functions it took.
    pub(crate) count: u64,
    /// Empty if the earlier pack will still do.
    pub(crate) pack: Bytes,
}

/// Compiles on an engine of its own, since an engine has one cache for all that it compiles.
pub(super) fn compile(
    mut config: Config,
    input: &[u8],
    earlier: Earlier,
) -> Result<(Vec<u8>, Reused)> {
    let functions = Arc::new(Functions::new(earlier));
    config.enable_incremental_compilation(functions.clone())?;
    let code = Engine::new(&config)?.precompile_component(input)?;
    Ok((code, functions.finish()))
}

struct Functions {
    /// Each with whether it has been asked for.
    known: HashMap<Bytes, (Bytes, AtomicBool)>,
    known_size: usize,
    room: usize,
    added: Mutex<Added>,
}

#[derive(Default)]
struct Added {
    functions: HashMap<Vec<u8>, Vec<u8>>,
    size: usize,
}

impl Functions {
    fn new(Earlier { pack, room }: Earlier) -> Self {
        let (mut reader, mut known) = (Reader::new(&pack), HashMap::new());
        while let (Ok(key), Ok(code)) = (reader.bytes(), reader.bytes()) {
            known.insert(pack.slice_ref(key), (pack.slice_ref(code), AtomicBool::new(false)));
        }
        Self { known, known_size: pack.len(), room, added: Mutex::default() }
    }

    /// The new pack has only this component's functions, so it does not grow with each edit.
    fn finish(&self) -> Reused {
        let added = std::mem::take(&mut *self.added.lock());
        let used = self.known.iter().filter(|(_, (_, is_used))| is_used.load(Relaxed));
        let used = used.map(|(key, (code, _))| (&key[..], &code[..]));
        let count = used.clone().count() as u64;
        if added.size <= self.known_size / STALE {
            return Reused { count, pack: Bytes::new() };
        }
        let mut pack = Vec::with_capacity(self.room.min(self.known_size + added.size));
        for (key, code) in
            used.chain(added.functions.iter().map(|(key, code)| (&key[..], &code[..])))
        {
            if pack.len() + entry_size(key, code) <= self.room {
                pack.put_counted(key);
                pack.put_counted(code);
            }
        }
        Reused { count, pack: pack.into() }
    }
}

impl CacheStore for Functions {
    fn get(&self, key: &[u8]) -> Option<Cow<'_, [u8]>> {
        let (code, is_used) = self.known.get(key)?;
        is_used.store(true, Relaxed);
        Some(Cow::Borrowed(code))
    }

    fn insert(&self, key: &[u8], mut code: Vec<u8>) -> bool {
        code.shrink_to_fit();
        let (mut added, size) = (self.added.lock(), entry_size(key, &code));
        let fits = added.size + size <= self.room;
        if fits && added.functions.insert(key.to_vec(), code).is_none() {
            added.size += size;
        }
        fits
    }
}

impl fmt::Debug for Functions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} compiled functions", self.known.len())
    }
}

fn entry_size(key: &[u8], code: &[u8]) -> usize {
    key.len() + code.len() + ENTRY_OVERHEAD
}

#[cfg(test)]
mod tests {
    use std::ops::Range;

    use super::*;
    use crate::sandbox::engine::{ENGINE, config};

    const ROOM: usize = 1 << 20;

    /// Compiles a function for each of `numbers`, which must give the code that no cache gives.
    fn check(numbers: Range<u32>, pack: &Bytes, room: usize) -> Reused {
        let functions: String =
            numbers.map(|number| format!("(func (result i32) i32.const {number})")).collect();
        let input = wat::parse_str(format!("(component (core module {functions}))")).unwrap();
        let (code, reused) =
            compile(config(false), &input, Earlier { pack: pack.clone(), room }).unwrap();
        assert!(code == ENGINE.precompile_component(&input).unwrap());
        assert!(reused.pack.len() <= room);
        reused
    }

    #[test]
    fn a_pack_follows_the_edits_and_does_not_grow_with_them() {
        let first = check(1000..1100, &Bytes::new(), ROOM);
        assert_eq!(first.count, 0);
        let small_edit = check(1001..1101, &first.pack, ROOM);
        assert!(small_edit.count >= 99 && small_edit.pack.is_empty());

        let large_edit = check(1050..1150, &first.pack, ROOM);
        assert_eq!(large_edit.count, small_edit.count - 49);
        assert_eq!(large_edit.pack.len(), first.pack.len());
        assert_eq!(check(1050..1150, &large_edit.pack, ROOM).count, small_edit.count + 1);
    }

    #[test]
    fn a_pack_that_lacks_room_or_is_cut_off_serves_in_part() {
        let whole = check(1000..1100, &Bytes::new(), ROOM).pack;
        let small = check(1000..1100, &Bytes::new(), whole.len() / 2).pack;
        for pack in [small, whole.slice(..whole.len() / 2)] {
            assert!((20..80).contains(&check(1000..1100, &pack, whole.len() / 2).count));
        }
    }
}
