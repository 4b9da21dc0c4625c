//! What is special about options and results: keywords name their cases, and success may be bare.

use farcall_wire::Type;

/// The number and payload of `some` or `ok`.
pub fn success(ty: &Type) -> Option<(usize, &Type)> {
    match ty {
        Type::Option(inner) => Some((1, inner)),
        Type::Result(types) => Some((0, types[0].as_ref()?)),
        _ => None,
    }
}

/// Like [`success`], but only where WAVE lets the payload stand for the whole value.
pub fn flat(ty: &Type) -> Option<(usize, &Type)> {
    success(ty).filter(|(_, inner)| !has_keyword_cases(inner))
}

/// Whether it is an option or a result.
pub fn has_keyword_cases(ty: &Type) -> bool {
    matches!(ty, Type::Option(_) | Type::Result(_))
}
