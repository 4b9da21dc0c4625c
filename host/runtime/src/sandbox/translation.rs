//! The work whose cost its input decides: reading types, validating and compiling. It is bytes to
//! bytes, so that a child process can do it.

use bytes::Bytes;
use farcall_bindgen::World;
use farcall_wire::{ErrorKind, Result, text::Size};
use serde::{Deserialize, Serialize};

use super::{Earlier, Reused, capability::needs_concurrency, engine, incremental};

/// A type is written out wherever it is used, so a short input can have a vast world.
pub(crate) const MAX_WORLD: usize = 8 << 20;

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) enum Source {
    Component,
    Wit,
}

#[derive(Default)]
pub(crate) struct Translation {
    /// An encoded [`World`].
    pub(crate) world: Vec<u8>,
    /// The machine code, which is empty for WIT.
    pub(crate) code: Bytes,
    pub(crate) reused: Reused,
}

/// This blocks, for as long as `input` makes it.
pub(crate) fn translate(source: Source, input: &[u8], earlier: Earlier) -> Result<Translation> {
    if source == Source::Wit {
        let world = World::from_text(&String::from_utf8_lossy(input), None)?;
        return Ok(Translation { world: encode(&world)?, ..Translation::default() });
    }
    let mut world = World::of_component(input)?;
    world.is_concurrent |= world.imports.iter().any(|import| needs_concurrency(&import.name));
    check_types(&world)?;
    let (is_concurrent, world) = (world.is_concurrent, encode(&world)?);
    let compiled = match earlier.room {
        0 => engine::get(is_concurrent)
            .precompile_component(input)
            .map(|code| (code, Reused::default())),
        _ => incremental::compile(engine::config(is_concurrent), input, earlier),
    };
    let (code, reused) = compiled.map_err(|cause| {
        ErrorKind::Codebase
            .error("the component could not be compiled")
            .with_note(format!("{cause:#}"))
    })?;
    Ok(Translation { world, code: code.into(), reused })
}

fn encode(world: &World) -> Result<Vec<u8>> {
    let mut encoded = Vec::new();
    world.write(&mut encoded);
    if encoded.len() <= MAX_WORLD {
        return Ok(encoded);
    }
    let (size, max) = (Size(encoded.len() as u64), Size(MAX_WORLD as u64));
    Err(ErrorKind::Codebase
        .error(format!("its functions' types take {size} written out, and the most is {max}"))
        .with_help("import and export only the interfaces that it uses"))
}

fn check_types(world: &World) -> Result<()> {
    let mut unsupported = world.exports.iter().chain(&world.imports).flat_map(|interface| {
        let place =
            if interface.name.is_empty() { String::new() } else { format!("{}: ", interface.name) };
        interface.unsupported.iter().map(move |why| format!("{place}{why}"))
    });
    let Some(first) = unsupported.next() else { return Ok(()) };
    let error = ErrorKind::Codebase.error(format!("the component cannot be served: {first}"));
    Err(unsupported.take(8).fold(error, |error, more| error.with_note(more)).with_help(
        "farcall serves WASI 0.2 and 0.3, which have no map, fixed-length list or error-context",
    ))
}
