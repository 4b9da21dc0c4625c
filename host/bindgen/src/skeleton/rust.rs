//! A skeleton in Rust, with the names that wit-bindgen gives.

use heck::{ToSnakeCase as _, ToUpperCamelCase as _};
use wit_parser::{Function, FunctionKind, Handle, Resolve, Type, TypeDefKind, TypeId, WorldKey};

use super::{
    Export,
    scripts::{is_constructor, prefix},
};
use crate::source::defined;

const KEYWORDS: &str = "abstract as async await become box break const continue crate do dyn else enum \
    extern false final fn for if impl in let loop macro match mod move mut override priv pub ref return \
    self static struct super trait true try type typeof unsafe unsized use virtual where while yield";

/// Names the types of one exported interface, or of the world.
struct Scope<'a> {
    resolve: &'a Resolve,
    exports: &'a [Export<'a>],
    /// The module and `::`, or nothing at the root.
    module: String,
}

pub(super) fn source(resolve: &Resolve, exports: &[Export<'_>]) -> String {
    let (mut uses, mut items) = (Vec::new(), Vec::new());
    for export in exports {
        let mut module = String::new();
        if let Some(name) = export.name(resolve).map(identifier) {
            let path = path_of(resolve, export, &name);
            let namesakes = exports.iter().filter(|it| it.name(resolve) == export.name(resolve));
            module = if namesakes.count() == 1 { format!("{name}::") } else { format!("{path}::") };
            uses.extend(module.starts_with(&name).then(|| format!("use {path};\n")));
        }
        let scope = Scope { resolve, exports, module };
        let mut members = Vec::new();
        let mut resources = Vec::new();
        for (name, functions) in &export.resources {
            let (name, module) = (name.to_upper_camel_case(), &scope.module);
            let own =
                format!("{}{name}", export.name(resolve).unwrap_or_default().to_upper_camel_case());
            members.push(format!("    type {name} = {own};\n"));
            let methods = Vec::from_iter(functions.iter().map(|it| scope.function(it))).join("\n");
            resources.push(format!(
                "struct {own};\n\nimpl {module}Guest{name} for {own} {{\n{methods}}}\n"
            ));
        }
        members.extend(export.functions.iter().map(|it| scope.function(it)));
        items.push(format!(
            "impl {}Guest for Component {{\n{}}}\n",
            scope.module,
            members.join("\n")
        ));
        items.extend(resources);
    }
    format!(
        "//! The service that `wit/service.wit` describes.\n\n\
         // Take this out once the functions are written.\n#![allow(unused_variables, dead_code)]\n\n\
         {}\nfarcall_guest::service!(Component);\n\nstruct Component;\n\n{}",
        uses.concat(),
        items.join("\n")
    )
}

fn path_of(resolve: &Resolve, export: &Export<'_>, name: &str) -> String {
    let package = match export.interface {
        Some((WorldKey::Interface(id), _)) => resolve.interfaces[*id].package,
        _ => None,
    };
    let package = package.map(|id| &resolve.packages[id].name);
    let modules =
        package.map(|it| format!("{}::{}::", identifier(&it.namespace), identifier(&it.name)));
    format!("exports::{}{name}", modules.unwrap_or_default())
}

impl Scope<'_> {
    fn function(&self, function: &Function) -> String {
        let is_method =
            matches!(function.kind, FunctionKind::Method(_) | FunctionKind::AsyncMethod(_));
        let params = function.params.iter().enumerate().map(|(at, param)| match at {
            0 if is_method => "&self".to_owned(),
            _ => format!("{}: {}", identifier(&param.name), self.ty(&param.ty)),
        });
        let (name, result) = match function.result.as_ref().map(|ty| self.ty(ty)) {
            Some(result) if is_constructor(function) => {
                let fallible = result.strip_prefix("Result<").and_then(|rest| rest.split_once(','));
                let result =
                    fallible.map_or("Self".to_owned(), |(_, err)| format!("Result<Self,{err}"));
                ("new".to_owned(), Some(result))
            }
            result => (identifier(function.item_name()), result),
        };
        let result = result.map(|result| format!(" -> {result}")).unwrap_or_default();
        let params = Vec::from_iter(params).join(", ");
        format!("    {}fn {name}({params}){result} {{\n        todo!()\n    }}\n", prefix(function))
    }

    fn ty(&self, ty: &Type) -> String {
        let id = match ty {
            Type::Id(id) => *id,
            Type::String => return "String".into(),
            other => return format!("{other:?}").to_lowercase().replacen('s', "i", 1),
        };
        let optional = |ty: &Option<Type>| ty.as_ref().map_or("()".to_owned(), |ty| self.ty(ty));
        let definition = &self.resolve.types[id];
        match &definition.kind {
            _ if let Some(name) = &definition.name => {
                format!("{}{}", self.module, name.to_upper_camel_case())
            }
            TypeDefKind::List(element) => format!("Vec<{}>", self.ty(element)),
            TypeDefKind::Option(value) => format!("Option<{}>", self.ty(value)),
            TypeDefKind::Result(it) => {
                format!("Result<{}, {}>", optional(&it.ok), optional(&it.err))
            }
            TypeDefKind::Tuple(tuple) => {
                let members = Vec::from_iter(tuple.types.iter().map(|ty| self.ty(ty)));
                format!("({}{})", members.join(", "), if members.len() == 1 { "," } else { "" })
            }
            TypeDefKind::Stream(item) => format!("farcall_guest::StreamReader<{}>", optional(item)),
            TypeDefKind::Future(value) => {
                format!("farcall_guest::FutureReader<{}>", optional(value))
            }
            TypeDefKind::Handle(Handle::Borrow(of)) if self.is_exported(*of) => {
                format!("{}Borrow<'_>", self.ty(&Type::Id(*of)))
            }
            TypeDefKind::Handle(Handle::Borrow(of)) => format!("&{}", self.ty(&Type::Id(*of))),
            TypeDefKind::Handle(Handle::Own(of)) => self.ty(&Type::Id(*of)),
            TypeDefKind::Type(alias) => self.ty(alias),
            _ => "_".to_owned(),
        }
    }

    fn is_exported(&self, resource: TypeId) -> bool {
        let owner = self.resolve.types[defined(self.resolve, resource)].owner;
        let interfaces = self.exports.iter().filter_map(|export| export.interface);
        !self.module.is_empty()
            && interfaces.into_iter().any(|(_, id)| owner == wit_parser::TypeOwner::Interface(id))
    }
}

fn identifier(label: &str) -> String {
    let name = label.to_snake_case();
    if KEYWORDS.split(' ').any(|word| word == name) { name + "_" } else { name }
}
