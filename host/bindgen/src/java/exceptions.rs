//! The `err` side of a function's `result`, as what its method throws.

use farcall_wire::{Result, Type};

use super::{
    Shape,
    classes::member,
    map::ExceptionEntry,
    mismatch,
    remotes::Builder,
    shapes::name_of,
    source::{Body, Definition},
    syntax::MethodDeclaration,
};

impl Builder<'_> {
    /// `function` names the exception of an error type that has no name.
    pub(super) fn exception(
        &mut self,
        error: Option<&Type>,
        function: &str,
        header: Option<&MethodDeclaration>,
    ) -> Result<Shape> {
        let (map, name) = (self.map, error.and_then(name_of));
        self.seen.extend(name.map(|name| ("exceptions", name.to_owned())));
        if let Some((ty, name)) = error.zip(name)
            && let Some(entry) = map.exceptions.get(name)
        {
            let shape = match entry {
                ExceptionEntry::Class(class) => {
                    map.class(class).and_then(|it| self.single_class(&it, error))
                }
                ExceptionEntry::Cases(_) if ty.case(0).is_none() => {
                    Err(mismatch("only a variant or an enum has cases").with_help("give one class"))
                }
                ExceptionEntry::Cases(classes) => self.cases(ty, classes, true),
            };
            return shape.map_err(|error| error.at(&format!("exceptions.{name}")));
        }
        match header.map(|header| &header.throws[..]) {
            None => self.generated(error, function),
            Some([class]) => self.single_class(class, error),
            Some(_) => Err(mismatch("it is not clear which exception the function's `err` is")
                .with_help("name one after `throws`, or map the error's type under [exceptions]")),
        }
    }

    fn single_class(&mut self, class: &str, error: Option<&Type>) -> Result<Shape> {
        Ok(Shape::Object(self.payload_layout(class, error, true)?.into()))
    }

    fn generated(&mut self, error: Option<&Type>, function: &str) -> Result<Shape> {
        let field = if error == Some(&Type::String) { "message" } else { "error" };
        let mut members = Vec::new();
        if let Some(ty) = error {
            members.push(member(field, field, ty, self.value(ty, None)?));
        }
        let payload = members.first().map(|member| member.mapped.java.clone());
        let name = error.and_then(name_of);
        let shared = name.and(payload.as_ref()).map(|java| java.source(&mut str::to_owned));
        if let Some(known) = shared.as_ref().and_then(|key| self.exceptions.get(key)) {
            return Ok(known.clone());
        }
        let stem = name.map_or(function, |name| name.strip_suffix("-error").unwrap_or(name));
        let class = self.class_names.class(&self.package, &format!("{stem}-exception"), "2");
        let shape = Shape::Object(self.layout(&class, members, true)?.into());
        let wit = format!("err{}", error.map_or(String::new(), |ty| format!("({ty})")));
        self.definitions.push(Definition { class, wit, body: Body::Exception(payload) });
        self.exceptions.extend(shared.map(|key| (key, shape.clone())));
        Ok(shape)
    }
}

/// The `serialVersionUID` of an exception of the JDK's that servers often throw.
pub(super) fn jdk_uid(class: &str) -> Option<i64> {
    Some(match class {
        "java.lang.Exception" => -3387516993124229948,
        "java.lang.RuntimeException" => -7034897190745766939,
        "java.lang.IllegalArgumentException" => -5365630128856068164,
        "java.lang.IllegalStateException" => -1848914673093119416,
        "java.lang.UnsupportedOperationException" => -1242599979055084673,
        "java.lang.ArithmeticException" => 2256477558314496007,
        "java.util.NoSuchElementException" => 6769829250639411880,
        "java.io.IOException" => 7818375828146090155,
        "java.io.FileNotFoundException" => -897856973823710492,
        "java.rmi.RemoteException" => -5148567311918794206,
        _ => return None,
    })
}
