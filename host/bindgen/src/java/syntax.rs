//! Java's types, and declarations as people copy them from their source.

use farcall_wire::{Error, Result};

use super::{mismatch, names::qualify};

const MAX_DEPTH: usize = 32;
const MODIFIERS: [&str; 6] = ["public", "protected", "private", "abstract", "final", "default"];

/// A Java primitive type. Its discriminant is its letter in a descriptor.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
#[allow(missing_docs, reason = "each is the Java type of that name")]
pub enum Primitive {
    Boolean = b'Z',
    Byte = b'B',
    Char = b'C',
    Short = b'S',
    Int = b'I',
    Long = b'J',
    Float = b'F',
    Double = b'D',
}

impl Primitive {
    const ALL: [Self; 8] = {
        use Primitive::*;
        [Boolean, Byte, Char, Short, Int, Long, Float, Double]
    };

    /// The primitive with this letter.
    pub fn from_code(code: u8) -> Option<Self> {
        Self::ALL.into_iter().find(|primitive| *primitive as u8 == code)
    }

    /// Its size in a stream.
    pub fn width(self) -> usize {
        match self {
            Self::Boolean | Self::Byte => 1,
            Self::Char | Self::Short => 2,
            Self::Int | Self::Float => 4,
            Self::Long | Self::Double => 8,
        }
    }

    /// Its keyword, and the class of its box.
    pub fn names(self) -> (&'static str, &'static str) {
        match self {
            Self::Boolean => ("boolean", "java.lang.Boolean"),
            Self::Byte => ("byte", "java.lang.Byte"),
            Self::Char => ("char", "java.lang.Character"),
            Self::Short => ("short", "java.lang.Short"),
            Self::Int => ("int", "java.lang.Integer"),
            Self::Long => ("long", "java.lang.Long"),
            Self::Float => ("float", "java.lang.Float"),
            Self::Double => ("double", "java.lang.Double"),
        }
    }

    #[doc(hidden)]
    pub fn of_keyword(keyword: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|primitive| primitive.names().0 == keyword)
    }

    #[doc(hidden)]
    pub fn in_box(class: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|primitive| primitive.names().1 == class)
    }
}

/// A type as it is declared.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum JavaType {
    /// Such as `int`.
    Primitive(Primitive),
    /// A binary name, and its type arguments.
    Class(String, Vec<JavaType>),
    /// An array of this.
    Array(Box<JavaType>),
}

impl JavaType {
    pub(super) fn class(name: impl Into<String>) -> Self {
        Self::Class(name.into(), Vec::new())
    }

    #[doc(hidden)]
    pub fn descriptor(&self) -> String {
        match self {
            Self::Primitive(primitive) => char::from(*primitive as u8).into(),
            Self::Class(name, _) => format!("L{};", name.replace('.', "/")),
            Self::Array(element) => format!("[{}", element.descriptor()),
        }
    }

    /// The type as Java source, with each class named by `class_ref`.
    pub(super) fn source(&self, class_ref: &mut impl FnMut(&str) -> String) -> String {
        match self {
            Self::Primitive(primitive) => primitive.names().0.to_owned(),
            Self::Array(element) => element.source(class_ref) + "[]",
            Self::Class(name, arguments) if arguments.is_empty() => class_ref(name),
            Self::Class(name, arguments) => {
                let arguments: Vec<_> = arguments.iter().map(|ty| ty.source(class_ref)).collect();
                format!("{}<{}>", class_ref(name), arguments.join(", "))
            }
        }
    }
}

/// A method's declaration.
pub(super) struct MethodDeclaration {
    pub(super) returns: Option<Declared>,
    pub(super) name: String,
    pub(super) params: Vec<Declared>,
    /// The declared exceptions, except `RemoteException`.
    pub(super) throws: Vec<String>,
}

/// The type of a parameter or a result.
pub(super) struct Declared {
    pub(super) java: JavaType,
    /// What a type variable is known to stand for: the `Date` of `Object as Date`.
    pub(super) actual: Option<JavaType>,
}

/// Reads one declaration. Short class names are the JDK's, or else in `package`.
pub(super) struct Declaration<'a> {
    rest: &'a str,
    package: Option<&'a str>,
    /// A method's type variables, each with its first bound.
    variables: Vec<(&'a str, JavaType)>,
}

impl<'a> Declaration<'a> {
    pub(super) fn new(text: &'a str, package: Option<&'a str>) -> Self {
        Self { rest: text, package, variables: Vec::new() }
    }

    pub(super) fn class(mut self) -> Result<String> {
        let class = self.class_name()?;
        self.finish().map(|()| class)
    }

    /// `TYPE`, or `TYPE NAME`.
    pub(super) fn field(mut self) -> Result<(JavaType, Option<String>)> {
        let (ty, name) = self.variable()?;
        self.finish().map(|()| (ty, name.map(str::to_owned)))
    }

    pub(super) fn method(mut self) -> Result<MethodDeclaration> {
        self.skip_modifiers();
        if self.eat("<") {
            self.commas(Self::type_variable)?;
            self.expect(">")?;
        }
        let returns = if self.keyword("void") { None } else { Some(self.declared()?) };
        let name = self.word().ok_or_else(|| self.expected("the method's name"))?.to_owned();
        self.expect("(")?;
        let mut params = Vec::new();
        if !self.eat(")") {
            params = self.commas(Self::parameter)?;
            self.expect(")")?;
        }
        let mut throws = Vec::new();
        if self.keyword("throws") {
            throws = self.commas(Self::class_name)?;
            throws.retain(|class| class != "java.rmi.RemoteException");
        }
        self.finish().map(|()| MethodDeclaration { returns, name, params, throws })
    }

    fn type_variable(&mut self) -> Result<()> {
        let name = self.word().ok_or_else(|| self.expected("a type variable"))?;
        self.variables.push((name, JavaType::class("java.lang.Object")));
        if self.keyword("extends") {
            let bound = self.ty(0)?;
            self.variables.push((name, bound));
            while self.eat("&") {
                self.ty(0)?;
            }
        }
        Ok(())
    }

    fn parameter(&mut self) -> Result<Declared> {
        self.skip_modifiers();
        let Declared { java, actual } = self.declared()?;
        self.word();
        Ok(Declared { java: self.brackets(java)?, actual })
    }

    fn declared(&mut self) -> Result<Declared> {
        let (java, before) = (self.ty(0)?, self.rest);
        // A parameter or a method may be named `as`.
        if self.keyword("as") && !self.rest.trim_start().starts_with([',', '(', ')', '[']) {
            return Ok(Declared { java, actual: Some(self.ty(0)?) });
        }
        self.rest = before;
        Ok(Declared { java, actual: None })
    }

    fn variable(&mut self) -> Result<(JavaType, Option<&'a str>)> {
        self.skip_modifiers();
        let ty = self.ty(0)?;
        let name = self.word();
        Ok((self.brackets(ty)?, name))
    }

    fn ty(&mut self, depth: usize) -> Result<JavaType> {
        if depth > MAX_DEPTH {
            return Err(too_deep());
        }
        if self.eat("?") && !self.keyword("extends") && !self.keyword("super") {
            return Ok(JavaType::class("java.lang.Object"));
        }
        if let Some(primitive) = Primitive::ALL.into_iter().find(|it| self.keyword(it.names().0)) {
            return self.brackets(JavaType::Primitive(primitive));
        }
        let before = self.rest;
        let word = self.word();
        if let Some((_, bound)) = self.variables.iter().rfind(|(name, _)| Some(*name) == word) {
            return self.brackets(bound.clone());
        }
        self.rest = before;
        let (name, mut arguments) = (self.class_name()?, Vec::new());
        if self.eat("<") {
            arguments = self.commas(|this| this.ty(depth + 1))?;
            self.expect(">")?;
        }
        self.brackets(JavaType::Class(name, arguments))
    }

    fn brackets(&mut self, mut ty: JavaType) -> Result<JavaType> {
        for _ in 0..MAX_DEPTH {
            if self.eat("[") {
                self.expect("]")?;
            } else if !self.eat("...") {
                return Ok(ty);
            }
            ty = JavaType::Array(ty.into());
        }
        Err(too_deep())
    }

    fn class_name(&mut self) -> Result<String> {
        // With slashes, a name is taken as it is.
        let (mut parts, mut is_exact) = (Vec::new(), self.eat("/"));
        loop {
            parts.push(self.word().ok_or_else(|| self.expected("a class's name"))?);
            if self.eat("/") {
                is_exact = true;
                continue;
            }
            if is_exact {
                return Ok(parts.join("."));
            }
            if self.rest.starts_with("...") || !self.eat(".") {
                return Ok(qualify(&parts, self.package));
            }
        }
    }

    fn commas<T>(&mut self, mut item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let mut items = vec![item(self)?];
        while self.eat(",") {
            items.push(item(self)?);
        }
        Ok(items)
    }

    fn skip_modifiers(&mut self) {
        while MODIFIERS.iter().any(|word| self.keyword(word))
            || (self.eat("@") && self.class_name().is_ok())
        {}
    }

    fn word(&mut self) -> Option<&'a str> {
        let text = self.rest.trim_start();
        let end = text.find(|c: char| !c.is_alphanumeric() && c != '_' && c != '$');
        let word;
        (word, self.rest) = text.split_at(end.unwrap_or(text.len()));
        Some(word).filter(|word| !word.is_empty())
    }

    fn keyword(&mut self, keyword: &str) -> bool {
        let before = self.rest;
        let found = self.word() == Some(keyword);
        if !found {
            self.rest = before;
        }
        found
    }

    fn eat(&mut self, mark: &str) -> bool {
        self.rest.trim_start().strip_prefix(mark).map(|rest| self.rest = rest).is_some()
    }

    fn expect(&mut self, mark: &str) -> Result<()> {
        if self.eat(mark) { Ok(()) } else { Err(self.expected(&format!("`{mark}`"))) }
    }

    fn finish(&mut self) -> Result<()> {
        self.eat(";");
        if self.rest.trim().is_empty() { Ok(()) } else { Err(self.expected("the end")) }
    }

    fn expected(&self, what: &str) -> Error {
        mismatch(match self.rest.trim() {
            "" => format!("expected {what}, and the text ends"),
            rest => format!("expected {what}, found `{rest:.40}`"),
        })
        .with_help("write it as Java declares it, such as \"Account open(String owner)\"")
    }
}

fn too_deep() -> Error {
    mismatch(format!("a Java type is nested over {MAX_DEPTH} deep"))
}
