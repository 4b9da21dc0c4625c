//! The map that tells the Java door which classes stand for which WIT types. A descriptor holds it as a door's option.

use std::{collections::BTreeMap, path::Path, sync::Arc};

use farcall_bindgen::java::{MAP_OPTION, Model};
use farcall_wire::{Contract, Result};

use crate::{
    base::files::blocking,
    policy::{
        PolicyError,
        document::{Document, Layout},
    },
};

static JAVA_MAP: Layout = Layout { kind: "Java map", tables: &[] };

/// The text of a map, however its file was saved. It is TOML, and no more is known of it.
pub fn read_java_map(path: &Path) -> Result<String, PolicyError> {
    let document = Document::open(path, &JAVA_MAP)?;
    document.read(|_| Ok(()))?;
    Ok(document.into_text())
}

/// Refuses a map that does not fit the service, which its Java clients would be the first to hear of.
pub(super) async fn check_java_map(
    options: &BTreeMap<String, Arc<str>>,
    contract: &Arc<Contract>,
) -> Result<()> {
    let Some(map) = options.get(MAP_OPTION).cloned() else { return Ok(()) };
    let contract = contract.clone();
    let checked = blocking(move || Model::of_contract(&contract, &map.parse()?).map(drop)).await;
    checked.map_err(|error| error.at("the Java map"))
}
