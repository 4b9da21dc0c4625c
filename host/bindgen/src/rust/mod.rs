//! Rust types, stubs and server traits from WIT: the code that `farcall_client::bindgen!` stands for.
//!
//! The code names everything by its full path, so that no WIT name can shadow what it means.

mod names;
mod object;
mod plan;
mod server;
mod stub;
mod traits;
mod types;
mod usage;

use std::{collections::HashMap, path::Path};

use farcall_wire::{Digest, ErrorKind, Result, text::Hex};
use proc_macro2::TokenStream;
use quote::{format_ident, quote};

use self::plan::{Module, Plan};
use crate::{
    World,
    source::{Features, Packages},
};

/// Names that would hide the standard prelude's at the macro's call site.
const PRELUDE: &str = "AsMut AsRef AsyncFn Box Clone Copy Default DoubleEndedIterator Drop Eq \
    ExactSizeIterator Extend Fn FnMut FnOnce From FromIterator Future Into IntoFuture IntoIterator \
    Iterator Option Ord PartialEq PartialOrd Result Send Sized String Sync ToOwned ToString TryFrom \
    TryInto Unpin Vec Some None Ok Err";

/// The code for one world. `paths` are read in order and then `inline`; each may use those before
/// it, and the last holds the world. See [`World::from_path`] for `world`.
pub fn generate(paths: &[&Path], inline: Option<&str>, world: Option<&str>) -> Result<TokenStream> {
    generate_with_features(paths, inline, world, &[])
}

/// As [`generate`], with the `@unstable` items of `features`.
pub fn generate_with_features(
    paths: &[&Path],
    inline: Option<&str>,
    world: Option<&str>,
    features: &[&str],
) -> Result<TokenStream> {
    let mut source = Packages::parse(paths, inline, Features::Only(features))?.choose(world)?;
    let world = World::from_source(&source)?;
    source.resolve.generate_nominal_type_ids(source.world);
    let plan = Plan::new(&source.resolve, source.world, &world)?;

    let modules = plan.modules.iter().map(|module| plan.module(module));
    let shortcuts = plan.shortcuts();
    let wit = &world.wit;
    let files = source.files.iter().map(|file| {
        let path = std::path::absolute(file).ok().and_then(|path| path.to_str().map(str::to_owned));
        path.ok_or_else(|| ErrorKind::Codebase.error(format!("{} is not UTF-8", file.display())))
    });
    let files = files.collect::<Result<Vec<_>>>()?;
    // A glob import lets the user's own items win, and lets two worlds share a module.
    let outer =
        format_ident!("wit_{}", Hex(&Digest::of(wit.as_bytes()).as_bytes()[..4]).to_string());
    Ok(quote! {
        #[allow(unused_imports)]
        pub use #outer::*;

        #[allow(dead_code, non_camel_case_types, unused, clippy::all, clippy::pedantic, rustdoc::all)]
        mod #outer {
            // Including the files makes Cargo build again when one of them changes.
            #(const _: &[u8] = ::core::include_bytes!(#files);)*
            static WIT: &str = #wit;
            #(#modules)*
            #shortcuts
        }
    })
}

impl Plan<'_> {
    fn module(&self, module: &Module<'_>) -> TokenStream {
        let (docs, name) = (&module.docs, &module.ident);
        let types = module.types.iter().map(|id| self.definition(*id));
        let stubs = module.stubs.iter().map(|stub| self.stubs(stub));
        let servers = module.stubs.iter().map(|stub| self.server(stub));
        quote! {
            #docs
            pub mod #name {
                use ::farcall_client::generated as __farcall;
                #(#types)*
                #(#stubs)*
                #(#servers)*
            }
        }
    }

    /// Re-exports each item whose name no other has.
    fn shortcuts(&self) -> TokenStream {
        let mut items = Vec::new();
        for module in self.modules.iter().filter(|module| !module.types_only) {
            let own = module.types.iter().filter(|id| self.used_type(**id).is_none());
            let mut names: Vec<_> = own.map(|id| self.ident(*id)).collect();
            for stub in &module.stubs {
                names.extend([&stub.blocking, &stub.server]);
                names.extend(stub.resource.is_none().then_some(&stub.ident));
            }
            items.extend(names.into_iter().map(|name| (&module.ident, name)));
        }
        let mut counts = HashMap::new();
        items.iter().for_each(|(_, name)| *counts.entry(*name).or_insert(0) += 1);
        items.retain(|(_, name)| counts[name] == 1 && !PRELUDE.split(' ').any(|std| *name == std));
        items.iter().map(|(module, name)| quote!(pub use self::#module::#name;)).collect()
    }
}
