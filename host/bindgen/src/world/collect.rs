//! The rules that hold for a function whether it came from WIT or from a component: bounds on its
//! types, and the `remote-error` wrapper.

use farcall_wire::{
    ErrorKind, Function, MAX_TYPE_DEPTH, Malformed, Reader, Result, Signature, Type, text::Size,
};

use super::Interface;

/// The most bytes in a world's signatures, which repeat the parts that types share.
const MAX_EXPANDED: usize = 64 << 20;
/// The bytes that each node of a type counts as, besides its name.
const NODE_COST: usize = 32;
/// The longest name that a signature may have.
const MAX_NAME: usize = 1024;

pub(super) const TOO_DEEP: TypeError = TypeError::Invalid("a type is nested too deeply");

/// Why a type has no wire form.
#[derive(Clone)]
pub(super) enum TypeError {
    /// The type is of this kind, which is not served. The rest of the world is usable.
    Unsupported(String),
    /// The type exceeds a limit, so the whole world is refused.
    Invalid(&'static str),
}

/// A function's parameters, without `self`, and its result.
pub(super) type FunctionType = (Vec<(String, Type)>, Option<Type>);

/// Collects the functions of one world.
pub(super) struct Collector {
    remaining: usize,
    /// `remote-error` of `farcall:host/types`, at each version that the world imports.
    remote_errors: Vec<Type>,
}

impl Collector {
    pub(super) fn new() -> Self {
        Self { remaining: MAX_EXPANDED, remote_errors: Vec::new() }
    }

    /// Counts an interface's items, which a component can list many times over at little cost.
    pub(super) fn admit<'a>(
        &mut self,
        interface: &str,
        mut items: impl Iterator<Item = &'a str>,
    ) -> Result<()> {
        items.try_for_each(|item| self.spend(interface).and_then(|()| self.spend(item))).map_err(
            |_| {
                let most = Size(MAX_EXPANDED as u64);
                ErrorKind::Codebase.error(format!("the component's names take more than {most}"))
            },
        )
    }

    /// Whether an imported type must be passed to [`Self::found_remote_error`].
    pub(super) fn is_remote_error(interface: &str, name: &str) -> bool {
        name == "remote-error" && interface.split('@').next() == Some("farcall:host/types")
    }

    pub(super) fn found_remote_error(&mut self, ty: Result<Type, TypeError>) {
        // The charge bounds each later comparison with it.
        if let Ok(ty @ (Type::Record(_) | Type::Variant(_) | Type::Enum(_))) = ty
            && self.remote_errors.len() < 8
            && self.charge(&ty, 0).is_ok()
        {
            self.remote_errors.push(ty);
        }
    }

    /// Adds a function to `interface`, or the reason why it cannot be called.
    pub(super) fn add(
        &mut self,
        interface: &mut Interface,
        imported: bool,
        name: &str,
        is_async: bool,
        function_type: Result<FunctionType, TypeError>,
    ) -> Result<()> {
        let label = name.split_once(']').map_or(name, |(_, label)| label);
        let reason = match function_type {
            Err(TypeError::Invalid(reason)) => Err(reason),
            _ if name.len().max(interface.name.len()) > MAX_NAME => Err("its name is too long"),
            Err(TypeError::Unsupported(kind)) => Ok(Some(format!("uses {kind}"))),
            Ok(function_type) => {
                interface.asynchronous.extend(is_async.then(|| name.to_owned()));
                self.push(interface, imported, name, function_type).map(|()| None)
            }
        };
        let reason = reason.map_err(|reason| {
            ErrorKind::Codebase
                .error(format!("`{label:.100}` cannot be served: {reason}"))
                .with_note(format!(
                    "types nest up to {MAX_TYPE_DEPTH} deep, and a world's may take {} spelt out",
                    Size(MAX_EXPANDED as u64)
                ))
                .with_help("use simpler types")
        })?;
        interface.unsupported.extend(reason.map(|reason| format!("`{label}` {reason}")));
        Ok(())
    }

    fn push(
        &mut self,
        interface: &mut Interface,
        imported: bool,
        name: &str,
        (params, mut result): FunctionType,
    ) -> Result<(), &'static str> {
        self.spend(&interface.name)?;
        self.spend(name)?;
        for (name, ty) in &params {
            self.spend(name)?;
            self.charge(ty, 0)?;
        }
        result.iter().try_for_each(|ty| self.charge(ty, 0))?;
        if let Some(Type::Result(cases)) = &result
            && let [ok, Some(err)] = &**cases
            && imported
            && self.remote_errors.contains(err)
        {
            interface.fallible.push(name.to_owned());
            result = ok.clone();
        }
        let function = Function::new(&interface.name, name, params, result);
        check_readable(&function).map_err(|malformed| malformed.0)?;
        interface.functions.push(function);
        Ok(())
    }

    /// Walks `ty` as a signature would, for as long as the bounds allow.
    fn charge(&mut self, ty: &Type, depth: usize) -> Result<(), &'static str> {
        if depth > MAX_TYPE_DEPTH {
            return Err("a type is nested too deeply");
        }
        let (name, labels): (&str, Vec<&String>) = match ty {
            Type::Record(ty) => (&ty.name, ty.items.iter().map(|(name, _)| name).collect()),
            Type::Variant(ty) => (&ty.name, ty.items.iter().map(|(name, _)| name).collect()),
            Type::Enum(ty) | Type::Flags(ty) => (&ty.name, ty.items.iter().collect()),
            Type::Own(resource) | Type::Borrow(resource) => (resource.id(), Vec::new()),
            _ => ("", Vec::new()),
        };
        self.spend(name)?;
        labels.into_iter().try_for_each(|label| self.spend(label))?;
        ty.children().into_iter().try_for_each(|child| self.charge(child, depth + 1))
    }

    fn spend(&mut self, name: &str) -> Result<(), &'static str> {
        let remaining = self.remaining.checked_sub(NODE_COST + name.len());
        self.remaining = remaining.ok_or("the types are too large")?;
        Ok(())
    }
}

/// Checks a function against the limits of the peers that will read it.
fn check_readable(function: &Function) -> Result<(), Malformed> {
    let mut bytes = Vec::new();
    function.write(&mut bytes);
    Signature::from_bytes(function.signature().as_bytes())?;
    Function::read(&mut Reader::new(&bytes)).map(drop)
}
