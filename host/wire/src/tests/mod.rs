//! The crate's promises, over generated input. Every run is seeded.

mod conversions;
mod frames;
mod messages;
mod names;
mod simulation;
mod types;
mod values;

use proptest::{collection::vec, prelude::*, sample::Index};

use crate::{Function, Type};

/// A few bytes changed, added or cut off, which gets deeper into a parser than noise does.
#[derive(Clone, Debug)]
struct Damage(Vec<(Index, u8, u8)>);

impl Damage {
    fn any() -> impl Strategy<Value = Self> {
        let byte = prop_oneof![0..4u8, Just(0x80), Just(0xff), any::<u8>()];
        vec((any::<Index>(), 0..8u8, byte), 1..4).prop_map(Self)
    }

    fn to(&self, bytes: &[u8]) -> Vec<u8> {
        let mut bytes = bytes.to_vec();
        for (place, how, byte) in &self.0 {
            let at = place.index(bytes.len() + 1);
            match how {
                0 => bytes.truncate(at),
                1 if at < bytes.len() => _ = bytes.remove(at),
                3.. if at < bytes.len() => bytes[at] = *byte,
                _ => bytes.insert(at, *byte),
            }
        }
        bytes
    }
}

fn written(write: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
    let mut bytes = Vec::new();
    write(&mut bytes);
    bytes
}

/// `name: func(batch: ty)`.
fn taking(interface: &str, name: &str, ty: Type) -> Function {
    Function::new(interface, name, vec![("batch".to_owned(), ty)], None)
}

/// `list<order>`, whose orders have an `id` and a `price`.
fn orders(price: Type) -> Type {
    let fields = vec![("id".to_owned(), Type::U8), ("price".to_owned(), price)];
    Type::List(Type::Record(crate::Named::new("order", fields)).into())
}
