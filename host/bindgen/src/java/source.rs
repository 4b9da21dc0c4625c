//! Writes the Java source of a [`Model`]. It needs Java 17, and nothing but the JDK.

use std::{collections::BTreeSet, fmt::Write as _, path::PathBuf};

use super::{JavaType, Method, Model, Shape, classes::DEFAULT_UID, names};

const SERIALIZABLE: &str = "java.io.Serializable";

pub(super) type Fields = Vec<(String, JavaType)>;

/// One Java source file.
#[derive(Debug)]
pub(super) struct Definition {
    pub(super) class: String,
    /// What it is in WIT.
    pub(super) wit: String,
    pub(super) body: Body,
}

#[derive(Debug)]
pub(super) enum Body {
    Interface(Vec<Method>),
    /// A record's type variables and fields.
    Record(Vec<String>, Fields),
    Sealed(Vec<String>, Vec<(String, Fields)>),
    Enum(Vec<String>),
    Exception(Option<JavaType>),
}

impl Model {
    /// The path, below a source folder, and the text of each class that the map does not name.
    pub fn sources(&self) -> impl Iterator<Item = (PathBuf, String)> {
        self.definitions.iter().map(|definition| {
            let path = PathBuf::from_iter(definition.class.split('.')).with_extension("java");
            (path, File::write(definition))
        })
    }
}

struct File<'a> {
    package: &'a str,
    imports: BTreeSet<String>,
    /// Short names that mean a nested class here.
    hidden: Vec<&'a str>,
}

impl File<'_> {
    fn write(Definition { class, wit, body }: &Definition) -> String {
        let (package, name) = names::split(class);
        let mut file = File { package, imports: BTreeSet::new(), hidden: Vec::new() };
        let body = match body {
            Body::Interface(methods) => file.interface(name, methods),
            Body::Record(variables, fields) => {
                let parent = file.class_ref(SERIALIZABLE);
                format!("public {}", file.record(name, variables, fields, &parent))
            }
            Body::Sealed(variables, cases) => {
                file.hidden = cases.iter().map(|(name, _)| name.as_str()).collect();
                file.sealed(name, variables, cases)
            }
            Body::Enum(names) => {
                format!("public enum {name} {{\n    {}\n}}\n", names.join(",\n    "))
            }
            Body::Exception(payload) => file.exception(name, payload.as_ref()),
        };
        let mut text = "// Written by `farcall bindgen java`.\n".to_owned();
        text.extend((!package.is_empty()).then(|| format!("package {package};\n\n")));
        for import in &file.imports {
            _ = writeln!(text, "import {import};");
        }
        let gap = if file.imports.is_empty() { "" } else { "\n" };
        format!("{text}{gap}{}\n{body}", comment(wit))
    }

    fn interface(&mut self, name: &str, methods: &[Method]) -> String {
        let methods: Vec<_> = methods.iter().map(|method| self.method(method)).collect();
        let remote = self.class_ref("java.rmi.Remote");
        format!("public interface {name} extends {remote} {{\n{}}}\n", methods.join("\n"))
    }

    fn method(&mut self, method: &Method) -> String {
        let params = method.function.params().iter().zip(&method.params);
        let params: Fields =
            params.map(|((label, _), param)| (names::member(label), param.java.clone())).collect();
        let layouts = match &method.throws {
            Some(Shape::Object(layout)) => std::slice::from_ref(&**layout),
            Some(Shape::Choice(layouts)) => layouts,
            _ => &[],
        };
        let thrown = layouts.iter().map(|layout| layout.classes[0].name.as_str());
        let thrown = BTreeSet::from_iter(thrown.chain(["java.rmi.RemoteException"]));
        format!(
            "    {}\n    {} {}({}) throws {};\n",
            comment(&method.function.to_string()),
            method.returns.as_ref().map_or("void".to_owned(), |it| self.ty(&it.java)),
            method.name,
            self.fields(&params),
            Vec::from_iter(thrown.into_iter().map(|class| self.class_ref(class))).join(", "),
        )
    }

    fn record(
        &mut self,
        name: &str,
        variables: &[String],
        fields: &Fields,
        parent: &str,
    ) -> String {
        let (variables, fields) = (angled(variables), self.fields(fields));
        format!("record {name}{variables}({fields}) implements {parent} {{\n{}}}\n", uid())
    }

    fn sealed(&mut self, name: &str, variables: &[String], cases: &[(String, Fields)]) -> String {
        let own = format!("{name}{}", angled(variables));
        let cases = cases.iter().map(|(case, fields)| {
            let record = self.record(case, variables, fields, &own);
            record.lines().map(|line| format!("    {line}\n")).collect::<String>()
        });
        let cases = Vec::from_iter(cases).join("\n");
        format!(
            "public sealed interface {own} extends {} {{\n{cases}}}\n",
            self.class_ref(SERIALIZABLE)
        )
    }

    fn exception(&mut self, name: &str, payload: Option<&JavaType>) -> String {
        let members = match payload.map(|ty| self.ty(ty)).as_deref() {
            None => String::new(),
            Some("String") => {
                format!("\n    public {name}(String message) {{\n        super(message);\n    }}\n")
            }
            Some(ty) => format!(
                "
    @SuppressWarnings(\"serial\")
    private final {ty} error;

    public {name}({ty} error) {{
        this.error = error;
    }}

    public {ty} getError() {{
        return error;
    }}

    @Override
    public String getMessage() {{
        return String.valueOf(error);
    }}
"
            ),
        };
        format!("public final class {name} extends Exception {{\n{}{members}}}\n", uid())
    }

    fn fields(&mut self, fields: &Fields) -> String {
        Vec::from_iter(fields.iter().map(|(name, ty)| format!("{} {name}", self.ty(ty)))).join(", ")
    }

    fn ty(&mut self, ty: &JavaType) -> String {
        ty.source(&mut |class| self.class_ref(class))
    }

    /// No generated class has the short name of one of the JDK's that is used here.
    fn class_ref(&mut self, class: &str) -> String {
        let (package, short) = names::split(class);
        let is_near = package == self.package || package == "java.lang";
        if self.hidden.contains(&short) || !(is_near || package.starts_with("java.")) {
            return class.replace('$', ".");
        }
        if !is_near {
            self.imports.insert(class.to_owned());
        }
        short.replace('$', ".")
    }
}

fn angled(variables: &[String]) -> String {
    if variables.is_empty() { String::new() } else { format!("<{}>", variables.join(", ")) }
}

fn uid() -> String {
    format!("    private static final long serialVersionUID = {DEFAULT_UID}L;\n")
}

/// Filters the text, which is untrusted: javac reads `\u` escapes even in a comment.
fn comment(wit: &str) -> String {
    let is_safe = |c: &char| (' '..='~').contains(c) && !"*\\{}".contains(*c);
    format!("/** In WIT: {{@code {}}}. */", String::from_iter(wit.chars().filter(is_safe)))
}
