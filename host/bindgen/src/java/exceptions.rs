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

/// The `serialVersionUID` of a class of the JDK's that a map often names: mostly exceptions that servers throw.
pub fn jdk_uid(class: &str) -> Option<i64> {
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
        "java.lang.InterruptedException" => 6700697376100628473,
        "java.lang.ClassNotFoundException" => 9176873029745254542,
        "java.lang.NoSuchMethodException" => 5034388446362600923,
        "java.lang.IllegalAccessException" => 6616958222490762034,
        "java.lang.InstantiationException" => -8441929162975509110,
        "java.lang.NullPointerException" => 5162710183389028792,
        "java.lang.SecurityException" => 6878364983674394167,
        "java.lang.reflect.InvocationTargetException" => 4085088731926701167,
        "java.util.concurrent.TimeoutException" => 1900926677490660714,
        "java.util.concurrent.ExecutionException" => 7830266012832686185,
        "java.rmi.NotBoundException" => -1857741824849069317,
        "java.rmi.AlreadyBoundException" => 9218657361741657110,
        "java.text.ParseException" => 2703218443322787634,
        "java.net.MalformedURLException" => -182787522200415866,
        "java.sql.SQLException" => 2135244094396331484,
        "java.util.UUID" => -4856846361193249489,
        "java.lang.Boolean" => -3665804199014368530,
        "java.lang.Byte" => -7183698231559129828,
        "java.lang.Character" => 3786198910865385080,
        "java.lang.Short" => 7515723908773894738,
        "java.lang.Integer" => 1360826667806852920,
        "java.lang.Long" => 4290774380558885855,
        "java.lang.Float" => -2671257302660747028,
        "java.lang.Double" => -9172774392245257468,
        _ => return None,
    })
}
