//! Skeletons in Python and JavaScript.

use heck::{ToLowerCamelCase as _, ToUpperCamelCase as _};
use wit_parser::{Function, FunctionKind, Resolve};

use super::Export;
use crate::scripts::{pascal, snake, variable};

pub(super) fn python(resolve: &Resolve, exports: &[Export<'_>]) -> String {
    let method = |function: &&Function| {
        let is_static = is_static(function);
        let first = [if is_static { "cls" } else { "self" }.to_owned()];
        let params =
            Vec::from_iter(first.into_iter().chain(params(function).map(snake))).join(", ");
        let name =
            if is_constructor(function) { "__init__".into() } else { snake(function.item_name()) };
        let marker = if is_static { "    @classmethod\n" } else { "" };
        format!(
            "{marker}    {}def {name}({params}):\n        raise NotImplementedError\n",
            prefix(function)
        )
    };
    let class = |name: &str, functions: &[&Function]| {
        let body = Vec::from_iter(functions.iter().map(method)).join("\n");
        format!(
            "\n\nclass {}:\n{}",
            pascal(name),
            if body.is_empty() { "    pass\n" } else { &body }
        )
    };
    let mut text = "\"\"\"The service that wit/service.wit describes. Its types are in `wit_world`.\"\"\"\n\n\
        # componentize-py keeps only the modules that are imported while it builds, so import them all here.\n\
        import farcall_guest  # noqa: F401\n"
        .to_owned();
    let mut modules = String::new();
    for export in exports {
        let name = export.name(resolve).unwrap_or("wit-world");
        text += &class(name, &export.functions);
        for (resource, functions) in &export.resources {
            text += &class(resource, functions);
        }
        if !export.resources.is_empty() {
            modules += &format!("sys.modules[{:?}] = sys.modules[__name__]\n", snake(name));
        }
    }
    if modules.is_empty() {
        return text;
    }
    let note = "# componentize-py looks for a resource in a module that has its interface's name.";
    format!(
        "{}\n\n{note}\n{modules}",
        text.replacen("import farcall_guest", "import sys\n\nimport farcall_guest", 1)
    )
}

pub(super) fn js(resolve: &Resolve, exports: &[Export<'_>]) -> String {
    let rest = |function: &Function, indent: &str| {
        let params = Vec::from_iter(params(function).map(variable)).join(", ");
        format!("({params}) {{\n{indent}  throw new Error(\"it is not written yet\");\n{indent}}}")
    };
    let method = |function: &Function, indent: &str| {
        let name = if is_constructor(function) {
            "constructor".into()
        } else {
            function.item_name().to_lower_camel_case()
        };
        let marker = if is_static(function) { "static " } else { "" };
        format!("{indent}{marker}{}{name}{}", prefix(function), rest(function, indent))
    };
    let mut text = "// The service that wit/service.wit describes.\n\nimport { service } from \"./farcall-guest.js\";\n".to_owned();
    for export in exports {
        let classes = export.resources.iter().map(|(name, functions)| {
            let methods = Vec::from_iter(functions.iter().map(|it| method(it, "    ") + "\n"));
            format!("  {}: class {{\n{}  }},\n", name.to_upper_camel_case(), methods.join("\n"))
        });
        let members = Vec::from_iter(
            classes.chain(export.functions.iter().map(|it| method(it, "  ") + ",\n")),
        );
        let value = format!("service({{\n{}}})", members.join("\n"));
        let labels = Vec::from_iter(export.functions.iter().map(|it| it.item_name()));
        let exported = |label: &&str| match (variable(label), label.to_lower_camel_case()) {
            (local, name) if local == name && name != "service" => (name.clone(), name),
            (_, name) => (format!("{name}_"), format!("{name}_ as {name}")),
        };
        text += &match export.name(resolve) {
            Some(name) => {
                let (local, name) = exported(&name);
                format!("\nconst {local} = {value};\n\nexport {{ {name} }};\n")
            }
            None => {
                let (locals, names): (Vec<_>, Vec<_>) = labels.iter().map(exported).unzip();
                let fields = locals.iter().map(|it| {
                    it.strip_suffix('_').map_or(it.clone(), |name| format!("{name}: {it}"))
                });
                let fields = Vec::from_iter(fields).join(", ");
                format!("\nconst {{ {fields} }} = {value};\n\nexport {{ {} }};\n", names.join(", "))
            }
        };
    }
    text
}

fn params(function: &Function) -> impl Iterator<Item = &str> {
    let is_method = matches!(function.kind, FunctionKind::Method(_) | FunctionKind::AsyncMethod(_));
    function.params.iter().skip(is_method.into()).map(|param| param.name.as_str())
}

fn is_static(function: &Function) -> bool {
    matches!(function.kind, FunctionKind::Static(_) | FunctionKind::AsyncStatic(_))
}

pub(super) fn is_constructor(function: &Function) -> bool {
    matches!(function.kind, FunctionKind::Constructor(_))
}

pub(super) fn prefix(function: &Function) -> &'static str {
    if function.kind.is_async() { "async " } else { "" }
}
