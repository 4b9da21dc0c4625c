//! What is kept of one class file. Names are binary ones, with dots.

use cafebabe::{
    ParseOptions,
    attributes::{AttributeData, AttributeInfo},
    bytecode::Opcode,
    constant_pool::{LiteralConstant, Loadable},
    parse_class_with_options,
};

/// The access flags of the JVM's specification.
pub(crate) mod flag {
    pub(crate) const PRIVATE: u16 = 0x0002;
    pub(crate) const STATIC: u16 = 0x0008;
    pub(crate) const FINAL: u16 = 0x0010;
    pub(crate) const TRANSIENT: u16 = 0x0080;
    pub(crate) const INTERFACE: u16 = 0x0200;
    pub(crate) const ABSTRACT: u16 = 0x0400;
    pub(crate) const SYNTHETIC: u16 = 0x1000;
    pub(crate) const ENUM: u16 = 0x4000;
}

/// The methods whose code is looked at.
const WRITERS: [&str; 3] = ["writeObject", "writeExternal", "writeReplace"];

pub(crate) struct Class {
    pub(crate) name: String,
    /// As `Class.getModifiers` has them, also for a nested class.
    pub(crate) flags: u16,
    pub(crate) parent: Option<String>,
    pub(crate) interfaces: Vec<String>,
    pub(crate) signature: Option<String>,
    pub(crate) fields: Vec<Member>,
    pub(crate) methods: Vec<Member>,
}

/// A field or a method.
#[derive(Default)]
pub(crate) struct Member {
    pub(crate) name: String,
    pub(crate) flags: u16,
    pub(crate) descriptor: String,
    pub(crate) signature: Option<String>,
    pub(crate) constant: Option<i64>,
    pub(crate) throws: Vec<String>,
    /// The names of a method's parameters, if it was compiled with them.
    pub(crate) params: Vec<String>,
    pub(crate) code: Vec<Step>,
}

/// An instruction, as far as serial forms depend on it.
#[derive(Debug, PartialEq)]
pub(crate) enum Step {
    This,
    /// The first parameter.
    Stream,
    Field(String),
    Constant(i64),
    Call(String),
    New(String),
    Return,
    Other,
}

impl Class {
    pub(crate) fn parse(bytes: &[u8]) -> Result<Self, String> {
        let parse = |has_code| {
            parse_class_with_options(bytes, ParseOptions::default().parse_bytecode(has_code))
                .map_err(|why| why.to_string())
        };
        let mut file = parse(false)?;
        if file.methods.iter().any(|method| WRITERS.contains(&&*method.name)) {
            file = parse(true)?;
        }
        let nested = file.attributes.iter().find_map(|attribute| match &attribute.data {
            AttributeData::InnerClasses(all) => {
                all.iter().find(|it| *it.inner_class_info == *file.this_class)
            }
            _ => None,
        });
        let fields = file.fields.iter().map(|it| {
            Member::of(&it.name, it.access_flags.bits(), it.descriptor.to_string(), &it.attributes)
        });
        let methods = file.methods.iter().map(|it| {
            Member::of(&it.name, it.access_flags.bits(), it.descriptor.to_string(), &it.attributes)
        });
        Ok(Self {
            name: dotted(&file.this_class),
            flags: nested.map_or(file.access_flags.bits(), |it| it.access_flags.bits()),
            parent: file.super_class.as_deref().map(dotted),
            interfaces: file.interfaces.iter().map(|name| dotted(name)).collect(),
            signature: Member::of("", 0, String::new(), &file.attributes).signature,
            fields: fields.collect(),
            methods: methods.collect(),
        })
    }

    pub(crate) fn has(&self, flags: u16) -> bool {
        self.flags & flags != 0
    }

    /// The fields that serialization writes by default.
    pub(crate) fn serial_fields(&self) -> impl Iterator<Item = &Member> {
        self.fields.iter().filter(|it| it.flags & (flag::STATIC | flag::TRANSIENT) == 0)
    }

    pub(crate) fn method(&self, name: &str, descriptor: &str) -> Option<&Member> {
        self.methods.iter().find(|it| {
            it.name == name && it.descriptor == descriptor && it.flags & flag::STATIC == 0
        })
    }
}

impl Member {
    fn of(name: &str, flags: u16, descriptor: String, attributes: &[AttributeInfo<'_>]) -> Self {
        let mut member = Self { name: name.to_owned(), flags, descriptor, ..Self::default() };
        for attribute in attributes {
            match &attribute.data {
                AttributeData::Signature(text) => member.signature = Some(text.to_string()),
                AttributeData::ConstantValue(value) => member.constant = whole_number(value),
                AttributeData::Exceptions(all) => {
                    member.throws = all.iter().map(|it| dotted(it)).collect()
                }
                AttributeData::MethodParameters(all) => {
                    member.params =
                        all.iter().filter_map(|it| Some(it.name.as_ref()?.to_string())).collect()
                }
                AttributeData::Code(code) if WRITERS.contains(&name) => {
                    member.code = code
                        .bytecode
                        .iter()
                        .flat_map(|it| &it.opcodes)
                        .map(|(_, it)| step(it))
                        .collect()
                }
                _ => {}
            }
        }
        member
    }
}

fn step(opcode: &Opcode<'_>) -> Step {
    use Opcode::*;
    let small = [IconstM1, Iconst0, Iconst1, Iconst2, Iconst3, Iconst4, Iconst5];
    match opcode {
        Aload(0) => Step::This,
        Aload(1) => Step::Stream,
        Getfield(field) => Step::Field(field.name_and_type.name.to_string()),
        Invokevirtual(method) | Invokeinterface(method, _)
            if method.class_name.starts_with("java/io/") =>
        {
            Step::Call(method.name_and_type.name.to_string())
        }
        New(class) => Step::New(dotted(class)),
        Return => Step::Return,
        Bipush(number) => Step::Constant((*number).into()),
        Sipush(number) => Step::Constant((*number).into()),
        Lconst0 => Step::Constant(0),
        Lconst1 => Step::Constant(1),
        Ldc(Loadable::LiteralConstant(value))
        | LdcW(Loadable::LiteralConstant(value))
        | Ldc2W(Loadable::LiteralConstant(value)) => {
            whole_number(value).map_or(Step::Other, Step::Constant)
        }
        _ => {
            let at = small
                .iter()
                .position(|it| std::mem::discriminant(it) == std::mem::discriminant(opcode));
            at.map_or(Step::Other, |at| Step::Constant(at as i64 - 1))
        }
    }
}

fn whole_number(constant: &LiteralConstant<'_>) -> Option<i64> {
    match constant {
        LiteralConstant::Integer(number) => Some((*number).into()),
        LiteralConstant::Long(number) => Some(*number),
        _ => None,
    }
}

fn dotted(name: &str) -> String {
    name.replace('/', ".")
}
