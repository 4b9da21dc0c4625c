//! Prepares a WASI preview 1 command for the adapter that makes a component of it.
//!
//! The adapter keeps its state in pages that it adds to the memory that a module exports. The
//! allocators of TinyGo, AssemblyScript and older C libraries take every page for their own, and
//! would overwrite that state. So the adapter gets a second memory, and a [`Shim`] copies between
//! the two. The result is an ordinary component, under the same policy and limits as any other.

mod shim;

use std::{collections::BTreeSet, convert::Infallible, error::Error};

pub(super) use wasi_preview1_component_adapter_provider::WASI_SNAPSHOT_PREVIEW1_ADAPTER_NAME as PREVIEW1;
use wasm_encoder::{
    CodeSection, ElementSection, Elements, Encode as _, EntityType, ExportKind, ExportSection,
    FunctionSection, GlobalSection, ImportSection, MemorySection, MemoryType, Module, RawSection,
    StartSection, TableSection, TypeSection,
    reencode::{self, Reencode, RoundtripReencoder},
};
use wasmparser::{
    CompositeInnerType, ExternalKind, FuncType, FunctionBody, Operator, Parser, Payload, TypeRef,
    Validator, WasmFeatures,
};
use wit_component::{StringEncoding, embed_component_metadata};

use self::shim::{Import, Shim};

/// The name that preview 1 had before it was published. A few of its types differ.
const UNSTABLE: &str = "wasi_unstable";
const EXIT: &str = "wasi:cli/exit@0.2.12";
const EXIT_WITH_CODE: &str = "exit-with-code";
/// Each import takes about 1 KiB of text in the shim.
const MAX_IMPORTS: usize = 4096;

type Result<T> = std::result::Result<T, Box<dyn Error>>;

/// Rewrites a command that has no WIT, so that it calls the adapter through the shim.
pub(super) fn with_shim(command: &[u8]) -> Result<Vec<u8>> {
    let outline = Outline::of(command)?;
    let imports = outline.imports.iter().map(|&(module, name, ty)| {
        let ty = outline.types.get(ty as usize).and_then(Option::as_ref);
        Some(Import { module, name, ty: ty? })
    });
    let imports: Vec<_> = imports.collect::<Option<_>>().ok_or("an import has no type")?;
    let shim = Shim::new(&imports, outline.memory, outline.memories);
    let mut module = merge(command, &outline, &wat::parse_str(&shim.text)?)?;
    declare_imports(&mut module, &shim.foreign)?;
    Ok(module)
}

/// Rewrites a command that has WIT, so that `proc_exit` keeps its code. Such a module gives the
/// adapter memory from its own allocator, and needs no shim.
pub(super) fn with_exit_code(command: &[u8]) -> Result<Vec<u8>> {
    let (mut module, mut exits) = (Module::new(), false);
    for payload in Parser::new(0).parse_all(command) {
        match payload? {
            Payload::ImportSection(section) => {
                let mut imports = ImportSection::new();
                for import in section.into_imports() {
                    let import = import?;
                    let (from, name) = match (import.module, import.name) {
                        (PREVIEW1, "proc_exit") => (EXIT, EXIT_WITH_CODE),
                        other => other,
                    };
                    exits |= import.module != from;
                    imports.import(from, name, RoundtripReencoder.entity_type(import.ty)?);
                }
                module.section(&imports);
            }
            other => raw(command, &other).iter().for_each(|section| _ = module.section(section)),
        }
    }
    if !exits {
        return Ok(command.to_owned());
    }
    let mut module = module.finish();
    declare_imports(&mut module, &BTreeSet::new())?;
    Ok(module)
}

/// What must be known of a command before its shim can be written.
#[derive(Default)]
struct Outline<'a> {
    /// Each type, or `None` if it is no function's.
    types: Vec<Option<FuncType>>,
    /// The module, the name and the type of each import.
    imports: Vec<(&'a str, &'a str, u32)>,
    memories: u32,
    /// The memory that WASI's pointers refer to.
    memory: u32,
}

impl<'a> Outline<'a> {
    fn of(command: &'a [u8]) -> Result<Self> {
        let mut outline = Self::default();
        // It bounds the size of each section, and leaves the functions' bodies to the compiler.
        let mut validator = Validator::new_with_features(WasmFeatures::all());
        for payload in Parser::new(0).parse_all(command) {
            let payload = payload?;
            validator.payload(&payload)?;
            match payload {
                Payload::TypeSection(section) => {
                    for group in section {
                        let types = group?.into_types().map(|ty| match ty.composite_type.inner {
                            CompositeInnerType::Func(ty) => Some(ty),
                            _ => None,
                        });
                        outline.types.extend(types);
                    }
                }
                Payload::ImportSection(section) => {
                    for import in section.into_imports() {
                        outline.add_import(import?)?;
                    }
                }
                Payload::MemorySection(section) => outline.memories = section.count(),
                Payload::ExportSection(section) => {
                    for export in section {
                        let export = export?;
                        if (export.name, export.kind) == ("memory", ExternalKind::Memory) {
                            outline.memory = export.index;
                        }
                    }
                }
                _ => {}
            }
        }
        Ok(outline)
    }

    fn add_import(&mut self, import: wasmparser::Import<'a>) -> Result<()> {
        let wasmparser::Import { module, name, ty } = import;
        let why = match ty {
            _ if self.imports.len() == MAX_IMPORTS => {
                format!("it has more than {MAX_IMPORTS} imports")
            }
            TypeRef::Func(ty) => {
                self.imports.push((module, name, ty));
                return Ok(());
            }
            TypeRef::Memory(memory) if memory.shared => {
                "it was built for threads, which a guest cannot start".to_owned()
            }
            _ => format!("its import {module}.{name} is no function"),
        };
        Err(why.into())
    }
}

/// Joins the two modules. The shim's functions come first, so its own numbers stay right, and its
/// last ones take the places of the command's imports. Custom sections are left out.
fn merge(command: &[u8], outline: &Outline<'_>, shim: &[u8]) -> Result<Vec<u8>> {
    let (mut types, mut imports) = (TypeSection::new(), ImportSection::new());
    let (mut functions, mut code) = (FunctionSection::new(), CodeSection::new());
    let (mut shim_types, first_type) = (None, outline.types.len() as u32);
    for payload in Parser::new(0).parse_all(shim) {
        match payload? {
            Payload::TypeSection(section) => shim_types = Some(section),
            Payload::ImportSection(section) => {
                for import in section.into_imports() {
                    let import = import?;
                    let TypeRef::Func(ty) = import.ty else { continue };
                    imports.import(
                        import.module,
                        import.name,
                        EntityType::Function(first_type + ty),
                    );
                }
            }
            Payload::FunctionSection(section) => {
                let helpers = section.count() as usize - outline.imports.len();
                for ty in section.into_iter().take(helpers) {
                    functions.function(first_type + ty?);
                }
                outline.imports.iter().for_each(|(.., ty)| _ = functions.function(*ty));
            }
            Payload::CodeSectionEntry(body) => _ = code.raw(body.as_bytes()),
            _ => {}
        }
    }

    let mut shift = Shift(imports.len() + functions.len() - outline.imports.len() as u32);
    let (mut tables, mut memories) = (TableSection::new(), MemorySection::new());
    let (mut globals, mut elements) = (GlobalSection::new(), ElementSection::new());
    let (mut exports, mut exported) = (ExportSection::new(), Vec::new());
    let (mut tags, mut start, mut data_count, mut data) = (None, None, None, None);
    for payload in Parser::new(0).parse_all(command) {
        match payload? {
            Payload::TypeSection(section) => shift.parse_type_section(&mut types, section)?,
            Payload::FunctionSection(it) => shift.parse_function_section(&mut functions, it)?,
            Payload::TableSection(section) => shift.parse_table_section(&mut tables, section)?,
            Payload::MemorySection(it) => shift.parse_memory_section(&mut memories, it)?,
            Payload::GlobalSection(section) => shift.parse_global_section(&mut globals, section)?,
            Payload::ElementSection(it) => shift.parse_element_section(&mut elements, it)?,
            Payload::ExportSection(section) => {
                for export in section {
                    let export = export?;
                    if export.kind == ExternalKind::Func {
                        let function = shift.apply(export.index);
                        exported.push(function);
                        if export.name == "_start" {
                            exports.export(export.name, ExportKind::Func, function);
                        }
                    }
                }
            }
            Payload::StartSection { func, .. } => {
                start = Some(StartSection { function_index: shift.apply(func) });
            }
            Payload::CodeSectionEntry(body) => _ = code.raw(&shift.body(&body)?),
            section @ Payload::TagSection(_) => tags = raw(command, &section),
            section @ Payload::DataCountSection { .. } => data_count = raw(command, &section),
            section @ Payload::DataSection(_) => data = raw(command, &section),
            _ => {}
        }
    }
    shim_types.map(|section| shift.parse_type_section(&mut types, section)).transpose()?;
    let (minimum, maximum, page_size_log2) = (1, None, None);
    memories.memory(MemoryType {
        minimum,
        maximum,
        memory64: false,
        shared: false,
        page_size_log2,
    });
    exports.export("memory", ExportKind::Memory, outline.memories);
    // `ref.func` may name any function that was exported.
    elements.declared(Elements::Functions(exported.into()));

    let mut module = Module::new();
    module
        .section(&types)
        .section(&imports)
        .section(&functions)
        .section(&tables)
        .section(&memories);
    tags.iter().for_each(|section| _ = module.section(section));
    module.section(&globals).section(&exports);
    start.iter().for_each(|section| _ = module.section(section));
    module.section(&elements);
    data_count.iter().for_each(|section| _ = module.section(section));
    module.section(&code);
    data.iter().for_each(|section| _ = module.section(section));
    Ok(module.finish())
}

/// Adds this much to the number of each of a command's functions.
struct Shift(u32);

impl Shift {
    fn apply(&self, function: u32) -> u32 {
        function.saturating_add(self.0)
    }

    /// Copies the bytes between the numbers, which is far quicker than encoding each instruction.
    fn body(&self, body: &FunctionBody<'_>) -> Result<Vec<u8>> {
        let (bytes, start) = (body.as_bytes(), body.range().start);
        let (mut shifted, mut copied) = (Vec::with_capacity(bytes.len()), 0);
        let mut operators = body.get_operators_reader()?;
        while !operators.eof() {
            let opcode = operators.original_position() - start;
            if let Operator::Call { function_index }
            | Operator::ReturnCall { function_index }
            | Operator::RefFunc { function_index } = operators.read()?
            {
                shifted.extend(&bytes[copied..=opcode]);
                self.apply(function_index).encode(&mut shifted);
                copied = operators.original_position() - start;
            }
        }
        shifted.extend(&bytes[copied..]);
        Ok(shifted)
    }
}

impl Reencode for Shift {
    type Error = Infallible;

    fn function_index(&mut self, function: u32) -> std::result::Result<u32, reencode::Error> {
        Ok(self.apply(function))
    }
}

fn raw<'a>(module: &'a [u8], payload: &Payload<'_>) -> Option<RawSection<'a>> {
    let (id, range) = payload.as_section()?;
    Some(RawSection { id, data: module.get(range)? })
}

/// Adds the WIT of what `module` imports besides preview 1.
fn declare_imports(module: &mut Vec<u8>, foreign: &BTreeSet<String>) -> Result<()> {
    let foreign: String = foreign.iter().map(|name| format!("import %{name}: func();")).collect();
    let wit = format!(
        "package farcall:preview1;
        world command {{ import {EXIT}; {foreign} }}
        package wasi:cli@0.2.12 {{
            interface exit {{ exit: func(status: result); {EXIT_WITH_CODE}: func(status-code: u8); }}
        }}"
    );
    let mut resolve = wit_parser::Resolve::default();
    let package = resolve.push_str("preview1.wit", &wit)?;
    let world = resolve.select_world(&[package], None)?;
    Ok(embed_component_metadata(module, &resolve, world, StringEncoding::UTF8)?)
}
