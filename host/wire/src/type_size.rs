//! The size of types once they are written out. A component names a shared type once, but signatures,
//! descriptions and generated code repeat it wherever it is used.

use crate::{ErrorKind, Function, Result, Type, text::Size};

/// The most that the functions of a component may take, written out.
pub const MAX_TYPES_SIZE: usize = 2 << 20;
/// What a function, and each use of a type, count as besides their names.
const FUNCTION_SIZE: usize = 256;
const TYPE_SIZE: usize = 32;

/// Fails if `functions` take more than [`MAX_TYPES_SIZE`]. It looks at no more of them than that.
pub fn check_types_size<'a>(functions: impl IntoIterator<Item = &'a Function>) -> Result<()> {
    let mut left = MAX_TYPES_SIZE;
    let Some(last) = functions.into_iter().find(|it| spend_function(&mut left, it).is_none())
    else {
        return Ok(());
    };
    let most = Size(MAX_TYPES_SIZE as u64);
    Err(ErrorKind::Limit
        .error(format!("the functions' types take over {most} written out"))
        .with_note(format!(
            "each use of a type counts again, as {TYPE_SIZE} bytes and its names; the room ends at `{:.100}`",
            last.label()
        ))
        .with_help("use simpler types, or fewer functions in one component"))
}

fn spend_function(left: &mut usize, function: &Function) -> Option<()> {
    let names = function.params().iter().map(|(name, _)| name.len()).sum::<usize>();
    let names = names + function.interface().len() + function.name().len();
    *left = left.checked_sub(FUNCTION_SIZE + names)?;
    function.types().try_for_each(|ty| spend(left, ty))
}

fn spend(left: &mut usize, ty: &Type) -> Option<()> {
    fn names<'a>(name: &str, labels: impl Iterator<Item = &'a String>) -> usize {
        name.len() + labels.map(|label| 1 + label.len()).sum::<usize>()
    }
    let names = match ty {
        Type::Record(ty) => names(&ty.name, ty.items.iter().map(|(label, _)| label)),
        Type::Variant(ty) => names(&ty.name, ty.items.iter().map(|(label, _)| label)),
        Type::Enum(ty) | Type::Flags(ty) => names(&ty.name, ty.items.iter()),
        Type::Own(resource) | Type::Borrow(resource) => resource.id().len(),
        _ => 0,
    };
    *left = left.checked_sub(TYPE_SIZE + names)?;
    ty.children().into_iter().try_for_each(|child| spend(left, child))
}
