//! Compiled code on disk. It is machine code, so it is checked before it is mapped; whatever fails
//! the check is a miss, and gets built again.
//!
//! The check is against damage, not forgery: whoever could change a file could change its checksum.
//! So it is a CRC; a hash would only add time to each start.

use std::{
    fs,
    fs::File,
    hash::{DefaultHasher, Hash, Hasher},
    io,
    io::{BufRead as _, BufReader},
    path::{Path, PathBuf},
    time::SystemTime,
};

use bytes::Bytes;
use farcall_wire::Digest;
use wasmparser::{Parser, Payload};

use super::{Translation, engine::ENGINE, machine_code::MachineCode};
use crate::base::files::{create_private_folder, read_at_most, write_atomically};

/// Raise it when the summary, or a world in it, is read or written differently.
const FORMAT: u32 = 5;

const CHECKSUM_SIZE: usize = 4;

/// The two files of one component: its machine code, and its world with the checksum of both.
pub(super) struct CacheEntry {
    code: PathBuf,
    summary: PathBuf,
}

impl CacheEntry {
    pub(super) fn new(folder: &Path, group: &str, digest: Digest) -> Self {
        let file = |extension| file(folder, group, digest, extension);
        Self { code: file("cwasm"), summary: file("world") }
    }

    /// Removes all the files of `group`.
    pub(super) fn remove_group(folder: &Path, group: &str) {
        Self::new(folder, group, Digest::of(b"")).evict_to(0);
    }

    /// The code, and its encoded world.
    pub(super) fn load(&self) -> Option<(MachineCode, Vec<u8>)> {
        let summary = fs::read(&self.summary).ok()?;
        let (expected, world) = summary.split_first_chunk()?;
        let file = File::open(&self.code).ok()?;
        let size = file.metadata().ok()?.len();
        let mut checksum = self.checksum(world, size);
        let mut reader = BufReader::with_capacity(128 << 10, &file);
        while let chunk @ [_, ..] = reader.fill_buf().ok()? {
            checksum.update(chunk);
            let length = chunk.len();
            reader.consume(length);
        }
        if checksum.finalize().to_le_bytes() != *expected {
            tracing::warn!("{} is damaged, and will be built again", self.code.display());
            return None;
        }
        Some((MachineCode::from_file(self.code.clone(), file, size as usize), world.to_vec()))
    }

    /// Writes the files. The group's oldest ones make room, so that all of them fit in `budget` bytes.
    pub(super) fn store(
        &self,
        Translation { world, code, .. }: &Translation,
        budget: usize,
    ) -> io::Result<MachineCode> {
        if budget < usize::MAX {
            self.evict_to(budget.saturating_sub(code.len() + world.len()) as u64);
        }
        let mut checksum = self.checksum(world, code.len() as u64);
        checksum.update(code);
        self.code.parent().map(create_private_folder).transpose()?;
        write_atomically(&self.code, code, true)?;
        let summary = [&checksum.finalize().to_le_bytes()[..], world].concat();
        write_atomically(&self.summary, &summary, true)?;
        Ok(MachineCode::from_file(self.code.clone(), File::open(&self.code)?, code.len()))
    }

    /// Removes the group's oldest files until `max_bytes` are left. Code that is loaded stays usable.
    fn evict_to(&self, max_bytes: u64) {
        let maker = |file: &Path| Some(file.file_stem()?.to_str()?.rsplit_once('-')?.1.to_owned());
        let own = maker(&self.code);
        let all = self.code.parent().into_iter().flat_map(fs::read_dir).flatten().flatten();
        let files = all.map(|file| file.path()).filter(|file| maker(file) == own);
        let mut files = Vec::from_iter(files.filter_map(|file| {
            let metadata = file.metadata().ok()?;
            Some((metadata.modified().ok()?, metadata.len(), file))
        }));
        files.sort();
        let mut held: u64 = files.iter().map(|(_, size, _)| size).sum();
        for (_, size, file) in files {
            if held > max_bytes && fs::remove_file(file).is_ok() {
                held -= size;
            }
        }
    }

    /// The checksum covers the file's name, so that one component's files cannot stand in for
    /// another's.
    fn checksum(&self, world: &[u8], code_length: u64) -> crc32fast::Hasher {
        let mut checksum = crc32fast::Hasher::new();
        checksum.update(self.code.file_name().unwrap_or_default().as_encoded_bytes());
        checksum.update(&code_length.to_le_bytes());
        checksum.update(world);
        checksum
    }
}

/// The [compiled functions](super::incremental) of the last of a group's components that had about
/// as much code. An edit seldom changes that by a MiB, and nor does another guest of one interpreter.
#[derive(Clone)]
pub(super) struct PackFile(PathBuf);

impl PackFile {
    /// `None` for less than 1 MiB of code, which compiles in about a second. This blocks.
    pub(super) fn new(folder: &Path, group: &str, component: &[u8]) -> Option<Self> {
        let sizes = Parser::new(0).parse_all(component).filter_map(|payload| match payload {
            Ok(Payload::CodeSectionStart { size, .. }) => Some(u64::from(size)),
            _ => None,
        });
        let mebibytes = sizes.sum::<u64>() >> 20;
        // No descriptor names this digest, so the file is pruned once it has not been used for a while.
        let digest = Digest::of(&mebibytes.to_le_bytes());
        (mebibytes > 0).then(|| Self(file(folder, group, digest, "functions")))
    }

    /// The pack, unless it is damaged or larger than `room`.
    pub(super) fn load(&self, room: usize) -> Option<Bytes> {
        let bytes = Bytes::from(read_at_most(&self.0, (CHECKSUM_SIZE + room) as u64).ok()?);
        let (expected, pack) = bytes.split_first_chunk()?;
        if self.checksum(pack) != *expected {
            return None;
        }
        // Pruning and eviction go by this time.
        _ = File::options().write(true).open(&self.0).map(|it| it.set_modified(SystemTime::now()));
        Some(bytes.slice(CHECKSUM_SIZE..))
    }

    /// An empty `pack` leaves the file as it is.
    pub(super) fn store(&self, pack: &[u8]) -> io::Result<()> {
        if pack.is_empty() {
            return Ok(());
        }
        self.0.parent().map(create_private_folder).transpose()?;
        write_atomically(&self.0, &[&self.checksum(pack)[..], pack].concat(), true)
    }

    fn checksum(&self, pack: &[u8]) -> [u8; CHECKSUM_SIZE] {
        let mut checksum = crc32fast::Hasher::new();
        checksum.update(self.0.file_name().unwrap_or_default().as_encoded_bytes());
        checksum.update(pack);
        checksum.finalize().to_le_bytes()
    }
}

/// All the files that one build of farcall makes for one group have the same second half of their name.
fn file(folder: &Path, group: &str, digest: Digest, extension: &str) -> PathBuf {
    let mut maker = DefaultHasher::new();
    (ENGINE.precompile_compatibility_hash(), FORMAT, env!("CARGO_PKG_VERSION"), group)
        .hash(&mut maker);
    folder.join(format!("{}-{:016x}.{extension}", digest.hex(), maker.finish()))
}
