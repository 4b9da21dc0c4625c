//! A class's `serialVersionUID`, by section 4.6 of the serialization specification.

use sha1::{Digest as _, Sha1};

use crate::class::{Class, Member, flag};

const CLASS_MODIFIERS: u16 = 0x0611;
const FIELD_MODIFIERS: u16 = 0x00df;
const METHOD_MODIFIERS: u16 = 0x0d3f;

/// `None` if the class works it out when it is loaded.
pub(crate) fn uid_of(class: &Class) -> Option<i64> {
    let is_uid = |it: &&Member| {
        it.name == "serialVersionUID" && !it.flags & (flag::STATIC | flag::FINAL) == 0
    };
    match class.fields.iter().find(is_uid) {
        Some(declared) => declared.constant,
        None if class.parent.as_deref() == Some("java.lang.Record") => Some(0),
        None => Some(computed(class)),
    }
}

fn computed(class: &Class) -> i64 {
    let mut digest = Sha1::new();
    let utf = |digest: &mut Sha1, text: &str| {
        digest.update((text.len() as u16).to_be_bytes());
        digest.update(text);
    };
    utf(&mut digest, &class.name);
    digest.update(u32::from(class.flags & CLASS_MODIFIERS).to_be_bytes());
    let mut interfaces = class.interfaces.clone();
    interfaces.sort();
    interfaces.iter().for_each(|name| utf(&mut digest, name));

    let mut put = |member: &Member, modifiers: u16, descriptor: &str| {
        utf(&mut digest, &member.name);
        digest.update(u32::from(member.flags & modifiers).to_be_bytes());
        utf(&mut digest, descriptor);
    };
    let is_private = |it: &Member| it.flags & flag::PRIVATE != 0;
    let mut fields = Vec::from_iter(
        class
            .fields
            .iter()
            .filter(|it| !is_private(it) || it.flags & (flag::STATIC | flag::TRANSIENT) == 0),
    );
    fields.sort_by_key(|it| &it.name);
    fields.iter().for_each(|it| put(it, FIELD_MODIFIERS, &it.descriptor));
    // The static initializer comes first, and then the constructors.
    let mut methods = Vec::from_iter(class.methods.iter().filter(|it| !is_private(it)));
    methods.sort_by_key(|it| (!it.name.starts_with('<'), &it.name, &it.descriptor));
    for method in methods {
        let modifiers = if method.name == "<clinit>" { flag::STATIC } else { METHOD_MODIFIERS };
        put(method, modifiers, &method.descriptor.replace('/', "."));
    }
    let hash = digest.finalize();
    i64::from_le_bytes(std::array::from_fn(|at| hash[at]))
}
