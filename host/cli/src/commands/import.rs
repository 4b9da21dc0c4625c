//! `import java`: WIT and a map from class files, or a map held against them.

use std::{
    fs,
    path::{Path, PathBuf},
};

use clap::{Args, Subcommand};
use farcall_bindgen::{World, java::Model};
use farcall_java_import::{Carried, Classes, Imported, Verdict};
use farcall_wire::{ErrorKind, text::Escaped};
use serde_json::json;

use super::{bind::wit_failure, doors::jrmp::read_map};
use crate::terminal::{Failure, Outcome, Output};

pub(crate) const HELP: &str = "\
The interfaces are those of one object. For objects under different names, import each by itself.

Examples:
  farcall import java shop-api.jar --interface com.acme.Shop --out shop
  farcall import java target/classes lib/*.jar --check shop/java-map.toml";

#[derive(Subcommand)]
pub(crate) enum Import {
    /// From Java's remote interfaces, as class files or jars
    #[command(after_help = HELP)]
    Java(Java),
}

#[derive(Args)]
pub(crate) struct Java {
    /// Class files, jars, or folders of those
    #[arg(required = true)]
    classes: Vec<PathBuf>,
    /// A remote interface. May repeat
    #[arg(long, value_name = "NAME", required_unless_present = "check", requires = "out")]
    interface: Vec<String>,
    /// Where to write wit/service.wit and java-map.toml
    #[arg(long, value_name = "DIR", conflicts_with = "check")]
    out: Option<PathBuf>,
    /// Replace those files, if they are there and differ
    #[arg(long, requires = "out")]
    force: bool,
    /// Write nothing, and hold this map against the classes
    #[arg(long, value_name = "MAP")]
    check: Option<PathBuf>,
    /// That map's WIT [default: wit, beside the map]
    #[arg(long, value_name = "PATH", requires = "check")]
    wit: Option<PathBuf>,
}

pub(super) fn import(Import::Java(asked): Import, output: Output) -> Outcome {
    let mut classes = Classes::default();
    // A class path may be pasted as it is.
    let paths = asked.classes.iter().flat_map(|it| {
        if it.exists() { vec![it.clone()] } else { std::env::split_paths(it).collect() }
    });
    for path in paths {
        classes.add(&path).map_err(wit_failure)?;
    }
    classes.skipped.iter().for_each(|it| eprintln!("skipped {}", Escaped(it)));
    match (&asked.check, &asked.out) {
        (Some(map), _) => check(&classes, map, asked.wit.as_deref(), output),
        (None, out) => {
            let imported =
                farcall_java_import::import(&classes, &asked.interface).map_err(wit_failure)?;
            write(imported, out.as_deref().unwrap_or(Path::new(".")), asked.force, output)
        }
    }
}

fn write(
    Imported { wit, map, verdicts, fault }: Imported,
    out: &Path,
    force: bool,
    output: Output,
) -> Outcome {
    let files = [(out.join("wit/service.wit"), wit), (out.join("java-map.toml"), map)];
    let differs =
        |(path, text): &&(PathBuf, String)| fs::read(path).is_ok_and(|old| old != text.as_bytes());
    if let Some((path, _)) = files.iter().find(differs).filter(|_| !force) {
        return Err(Failure::usage(
            format!("{} is there, and differs", path.display()),
            "add --force to replace it, or choose another --out",
        ));
    }
    let written = fs::create_dir_all(out.join("wit"))
        .and_then(|()| files.iter().try_for_each(|(path, text)| fs::write(path, text)));
    written.map_err(|why| Failure::Io("write the WIT and the map", why))?;

    let word = |it: &Verdict| format!("{:?}", it.carried).to_lowercase();
    let mut text = String::new();
    for verdict in verdicts.iter().filter(|it| it.carried != Carried::Typed) {
        text += &format!("{:<9}{}\n", word(verdict), Escaped(&verdict.method));
        text.extend(verdict.reasons.iter().map(|why| format!("           {}\n", Escaped(why))));
    }
    let [typed, opaque, refused] = [Carried::Typed, Carried::Opaque, Carried::Refused]
        .map(|how| verdicts.iter().filter(|it| it.carried == how).count());
    text += &format!(
        "wrote {} and {}: {typed} methods typed, {opaque} with opaque values, {refused} refused",
        files[0].0.display(),
        files[1].0.display()
    );
    output.either(text, || {
        let methods = verdicts.iter().map(|it| json!({ "method": it.method, "carried": word(it), "reasons": it.reasons }));
        json!({ "typed": typed, "opaque": opaque, "refused": refused, "methods": Vec::from_iter(methods) })
    })?;
    fault.map_or(Ok(()), |error| Err(error.at("the files need mending by hand").into()))
}

fn check(classes: &Classes, map: &Path, wit: Option<&Path>, output: Output) -> Outcome {
    let beside = map.with_file_name("wit");
    let parsed = read_map(map)?.1;
    if wit.is_none() && !beside.exists() {
        return Err(Failure::usage(
            format!("there is no {}", beside.display()),
            "name the map's WIT with --wit",
        ));
    }
    let world = World::of_service(wit.unwrap_or(&beside), None).map_err(wit_failure)?;
    let findings = farcall_java_import::check(classes, &Model::of_world(&world, &parsed)?);
    let lines = findings.iter().map(|it| {
        format!("{:<10}{}\n", if it.is_omission { "left out" } else { "wrong" }, Escaped(&it.text))
    });
    let wrong = findings.iter().filter(|it| !it.is_omission).count();
    let text = String::from_iter(lines) + if wrong == 0 { "the map fits the classes" } else { "" };
    output.either(text, || {
        let findings =
            findings.iter().map(|it| json!({ "text": it.text, "wrong": !it.is_omission }));
        json!({ "fits": wrong == 0, "findings": Vec::from_iter(findings) })
    })?;
    if wrong == 0 {
        return Ok(());
    }
    Err(ErrorKind::TypeMismatch
        .error(format!("the map does not fit the classes, for {wrong} of these"))
        .into())
}
