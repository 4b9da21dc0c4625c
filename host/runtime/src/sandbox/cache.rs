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
};

use farcall_wire::Digest;

use super::{Translation, engine::ENGINE, machine_code::MachineCode};
use crate::base::files::{create_private_folder, write_atomically};

/// Raise it when the summary, or a world in it, is read or written differently.
const FORMAT: u32 = 4;

/// The two files of one component: its machine code, and its world with the checksum of both.
pub(super) struct CacheEntry {
    code: PathBuf,
    summary: PathBuf,
}

impl CacheEntry {
    pub(super) fn new(folder: &Path, group: &str, digest: Digest) -> Self {
        let mut maker = DefaultHasher::new();
        (ENGINE.precompile_compatibility_hash(), FORMAT, env!("CARGO_PKG_VERSION"), group)
            .hash(&mut maker);
        let file = |extension| {
            folder.join(format!("{}-{:016x}.{extension}", digest.hex(), maker.finish()))
        };
        Self { code: file("cwasm"), summary: file("world") }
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
        Translation { world, code }: &Translation,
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
