//! Local files, and making a component of text or of a core module.

use std::{fmt::Display, fs::File, io, io::Read as _, path::Path, thread};

use bytes::Bytes;
use farcall_wire::{
    Error, ErrorKind, Result,
    text::{Detect, Escaped, Size, decode},
};
use wasi_preview1_component_adapter_provider::{
    WASI_SNAPSHOT_PREVIEW1_COMMAND_ADAPTER as COMMAND_ADAPTER,
    WASI_SNAPSHOT_PREVIEW1_REACTOR_ADAPTER as REACTOR_ADAPTER,
};
use wasmparser::{Parser, Payload};
use wit_component::ComponentEncoder;

use super::{preview1, preview1::PREVIEW1, sniff};

/// A module may come from a stranger, and its WIT is read in this process. These bound that work.
const MAX_WIT_SIZE: usize = 4 << 20;
const MAX_WIT_SECTIONS: usize = 256;
/// The parser recurses into each nested type, so the stack has room for this many.
const MAX_WIT_INTERFACES: usize = 2048;
const STACK_SIZE: usize = 64 << 20;

/// Reads a file or a pipe of at most `limit` bytes.
pub(super) fn read(path: &Path, source: &str, limit: u64) -> Result<Bytes> {
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|file| match file.metadata()?.len() {
        size if size > limit => Ok(size),
        size => {
            bytes.reserve_exact(size as usize);
            file.take(limit + 1).read_to_end(&mut bytes).map(|size| size as u64)
        }
    });
    let failed = |why: &str| ErrorKind::Codebase.error(format!("could not read {source}: {why}"));
    match read {
        Ok(size) if size <= limit => Ok(bytes.into()),
        _ if path.is_dir() => Err(failed("it is a folder").with_help("name the .wasm file")),
        Ok(_) => Err(failed(&format!("it is larger than the limit of {}", Size(limit)))),
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            Err(failed("there is no such file")
                .with_help("check the path; a URL starts with https://, oci:// or farcall://"))
        }
        Err(error) => Err(failed(&error.to_string())),
    }
}

/// Makes a component of `.wat` text, a preview 1 command, or a core module that carries its WIT.
pub(super) fn make_component(file: &[u8], source: &str) -> Result<Vec<u8>> {
    let convert = || {
        if Parser::is_core_wasm(file) {
            return wrap_module(file, source);
        }
        let binary = assemble(file, source)?;
        if Parser::is_component(&binary) { Ok(binary) } else { wrap_module(&binary, source) }
    };
    // The tools assert things that a hand-made module need not honour.
    thread::scope(|scope| {
        let converter = thread::Builder::new().stack_size(STACK_SIZE).spawn_scoped(scope, convert);
        let converted = converter.map_err(|error| unconvertible(source, &error))?.join();
        converted.unwrap_or_else(|_| {
            Err(unconvertible(source, &"the encoder cannot handle this module"))
        })
    })
}

fn assemble(file: &[u8], source: &str) -> Result<Vec<u8>> {
    let Ok(text) = decode(file, Detect::ByContent) else {
        return Err(sniff::not_a_component(file, source));
    };
    let text = text.trim_start_matches('\u{feff}');
    if !text.trim_start().starts_with(['(', ';']) {
        return Err(sniff::not_a_component(text.as_bytes(), source));
    }
    wat::Parser::new().parse_str(Some(Path::new(source)), text).map_err(|error| {
        with_lines(ErrorKind::Codebase.error(format!("{source} is not valid .wat text")), &error)
    })
}

fn wrap_module(module: &[u8], source: &str) -> Result<Vec<u8>> {
    let info = ModuleInfo::of(module).map_err(|error| unconvertible(source, &error))?;
    let has_wit = info.wit_sections > 0;
    if !has_wit && !info.is_command {
        return Err(ErrorKind::Codebase
            .error(format!("{source} is a core WebAssembly module, not a component"))
            .with_note(
                "a core module with no WIT runs only as a WASI program, and it has no `_start`",
            )
            .with_help(
                "build it with wit-bindgen (`farcall new` starts such a project), or add its \
                 WIT with `wasm-tools component embed`",
            ));
    }
    if info.wit_size > MAX_WIT_SIZE
        || info.wit_sections > MAX_WIT_SECTIONS
        || info.wit_interfaces > MAX_WIT_INTERFACES
    {
        return Err(unconvertible(source, &"its WIT is too large")
            .with_help("make the component with `wasm-tools component new`"));
    }
    let module = match (has_wit, info.is_command) {
        (false, _) => preview1::with_shim(module),
        (true, true) => preview1::with_exit_code(module),
        (true, false) => Ok(module.to_owned()),
    };
    let module = module.map_err(|error| unconvertible(source, &error))?;
    // The compiler validates every component, under bounds that this process does not have.
    let encoder = ComponentEncoder::default().validate(false).module(&module);
    let needs_adapter = info.uses_preview1 || !has_wit;
    let encoder = encoder.and_then(|encoder| match (needs_adapter, info.is_command) {
        (false, _) => Ok(encoder),
        (true, true) => encoder.adapter(PREVIEW1, COMMAND_ADAPTER),
        (true, false) => encoder.adapter(PREVIEW1, REACTOR_ADAPTER),
    });
    encoder.and_then(|mut encoder| encoder.encode()).map_err(|error| unconvertible(source, &error))
}

#[derive(Default)]
struct ModuleInfo {
    wit_sections: usize,
    wit_size: usize,
    /// No fewer than the interfaces and worlds in its WIT, and so no less than their nesting.
    wit_interfaces: usize,
    uses_preview1: bool,
    is_command: bool,
}

impl ModuleInfo {
    fn of(module: &[u8]) -> wasmparser::Result<Self> {
        let mut info = Self::default();
        for payload in Parser::new(0).parse_all(module) {
            match payload? {
                Payload::CustomSection(section) if section.name().starts_with("component-type") => {
                    let declares_one = |pair: &&[u8]| matches!(pair, [0x01, 0x41 | 0x42]);
                    info.wit_sections += 1;
                    info.wit_size += section.data().len();
                    info.wit_interfaces += section.data().windows(2).filter(declares_one).count();
                }
                Payload::ImportSection(imports) => {
                    for import in imports.into_imports() {
                        info.uses_preview1 |= import?.module == PREVIEW1;
                    }
                }
                Payload::ExportSection(exports) => {
                    for export in exports {
                        info.is_command |= export?.name == "_start";
                    }
                }
                _ => {}
            }
        }
        Ok(info)
    }
}

fn unconvertible(source: &str, why: &dyn Display) -> Error {
    with_lines(ErrorKind::Codebase.error(format!("could not make a component of {source}")), why)
}

fn with_lines(error: Error, detail: &dyn Display) -> Error {
    format!("{detail:#}").lines().take(8).fold(error, |error, line| {
        error.with_note(Escaped(&line[..line.floor_char_boundary(500)]).to_string())
    })
}
