//! What serialization writes for a class, as its fields and the code of its `writeObject` show.

use farcall_bindgen::java::{JavaType, Primitive, jdk_uid};

use crate::{
    class::{Class, Member, Step, flag},
    classes::{Classes, EXTERNALIZABLE, OBJECT},
    signature::{Signature, Variables},
    uid::uid_of,
};

/// The superclasses that have no state, or whose state a map carries by itself.
const EMPTY_ROOTS: [&str; 3] = [OBJECT, "java.lang.Record", "java.lang.Number"];

/// How one class writes its own part of an object.
#[derive(Clone, Default)]
pub(crate) struct Custom {
    pub(crate) is_external: bool,
    /// Whether it has code for that at all.
    pub(crate) has_writer: bool,
    pub(crate) has_fields: bool,
    /// What follows the fields, as a map has it, unless that is no flat sequence.
    pub(crate) writes: Option<Vec<String>>,
}

/// One class's part of an object.
pub(crate) struct Level<'a> {
    pub(crate) class: &'a Class,
    pub(crate) uid: i64,
    pub(crate) custom: Custom,
    pub(crate) fields: Vec<(&'a str, JavaType)>,
}

impl Custom {
    pub(crate) fn of(classes: &Classes, class: &Class) -> Self {
        let is_external = classes.extends(&class.name, EXTERNALIZABLE);
        let writer = match is_external {
            true => classes
                .lineage(&class.name)
                .find_map(|it| it.method("writeExternal", "(Ljava/io/ObjectOutput;)V")),
            false => class
                .method("writeObject", "(Ljava/io/ObjectOutputStream;)V")
                .filter(|it| it.flags & flag::PRIVATE != 0),
        };
        let Some(Member { code, .. }) = writer else {
            return Self {
                is_external,
                has_writer: false,
                has_fields: !is_external,
                writes: (!is_external).then(Vec::new),
            };
        };
        let calls = |name: &str| code.contains(&Step::Call(name.to_owned()));
        let has_fields = calls("defaultWriteObject") || calls("writeFields");
        Self { is_external, has_writer: true, has_fields, writes: flat_writes(code) }
    }
}

/// Each write as `TYPE FIELD` or `TYPE CONSTANT`, if the code does nothing else.
fn flat_writes(mut code: &[Step]) -> Option<Vec<String>> {
    use Step::*;
    if let [Stream, Call(name), rest @ ..] = code
        && name == "defaultWriteObject"
    {
        code = rest;
    }
    let mut writes = Vec::new();
    loop {
        let (value, call);
        (value, call, code) = match code {
            [Return] => return Some(writes),
            [Stream, This, Field(field), Call(call), rest @ ..] => (field.clone(), call, rest),
            [Stream, Constant(number), Call(call), rest @ ..] => (number.to_string(), call, rest),
            _ => return None,
        };
        let ty = match call.strip_prefix("write")? {
            own @ ("UTF" | "Object") => own,
            other => Primitive::of_keyword(&other.to_lowercase())?.names().0,
        };
        writes.push(format!("{ty} {value}"));
    }
}

/// The class that `writeReplace` sends for `name`, if it has that method. It fails if that is not clear.
pub(crate) fn proxy_of<'a>(classes: &'a Classes, name: &str) -> Result<Option<&'a Class>, String> {
    let is_inherited =
        |class: &Class, method: &Member| class.name == name || method.flags & flag::PRIVATE == 0;
    let found = classes
        .lineage(name)
        .find_map(|it| Some((it, it.method("writeReplace", "()Ljava/lang/Object;")?)));
    let Some((_, method)) = found.filter(|(class, method)| is_inherited(class, method)) else {
        return Ok(None);
    };
    let made = Vec::from_iter(
        method
            .code
            .iter()
            .filter_map(|it| if let Step::New(class) = it { classes.get(class) } else { None }),
    );
    match made[..] {
        [proxy] => Ok(Some(proxy)),
        _ => Err("its writeReplace makes no one class".to_owned()),
    }
}

/// The parts of an object of class `name` with these type `arguments`, its own first. An error says why
/// WIT cannot have it as a record.
pub(crate) fn levels<'a>(
    classes: &'a Classes,
    name: &str,
    arguments: &[JavaType],
) -> Result<Vec<Level<'a>>, String> {
    let proxy = proxy_of(classes, name)?;
    let (name, mut arguments) =
        proxy.map_or((name, arguments.to_vec()), |it| (&*it.name, Vec::new()));
    let (root, mut levels) = (classes.root(name), Vec::<Level<'_>>::new());
    if root == name && jdk_uid(name).is_none() {
        return Err("it is not among the classes that were given".to_owned());
    }
    if !EMPTY_ROOTS.contains(&root) && !classes.is_throwable(name) {
        return Err(format!("it extends {root}"));
    }
    for class in classes.lineage(name).take_while(|it| classes.is_serializable(&it.name)) {
        let mut signature =
            Signature::new(class.signature.as_deref().unwrap_or_default(), &Variables::new());
        signature.declare(&std::mem::take(&mut arguments));
        if let Some(JavaType::Class(_, of)) = signature.types().into_iter().next() {
            arguments = of;
        }
        let custom = Custom::of(classes, class);
        let fields = fields_of(classes, class, &custom, &signature.variables)?;
        let uid = uid_of(class).ok_or("its serialVersionUID is no constant")?;
        if let Some((twice, _)) = fields
            .iter()
            .find(|(name, _)| levels.iter().flat_map(|it| &it.fields).any(|it| it.0 == *name))
        {
            return Err(format!("it has two fields `{twice}`"));
        }
        let is_last = custom.is_external;
        levels.push(Level { class, uid, custom, fields });
        if is_last {
            break;
        }
    }
    Ok(levels)
}

fn fields_of<'a>(
    classes: &'a Classes,
    class: &'a Class,
    custom: &Custom,
    variables: &Variables,
) -> Result<Vec<(&'a str, JavaType)>, String> {
    let own_form = || "it has a serial form of its own".to_owned();
    let has_own_list = class.fields.iter().any(|it| it.name == "serialPersistentFields");
    let writes = custom.writes.as_ref().filter(|_| !has_own_list).ok_or_else(own_form)?;
    let mut members = Vec::from_iter(class.serial_fields().filter(|_| custom.has_fields));
    for (call, name) in writes
        .iter()
        .filter_map(|it| it.split_once(' '))
        .filter(|(_, it)| it.parse::<i64>().is_err())
    {
        let field = classes
            .lineage(&class.name)
            .flat_map(|it| &it.fields)
            .find(|it| it.name == name)
            .ok_or_else(own_form)?;
        let written_as = Primitive::of_keyword(call).map(|it| char::from(it as u8).to_string());
        let is_widened = written_as.is_some_and(|letter| letter != field.descriptor);
        if is_widened || members.iter().any(|it| it.name == name) {
            return Err(own_form());
        }
        members.push(field);
    }
    let typed = |it: &'a Member| {
        let ty = Signature::new(it.signature.as_ref().unwrap_or(&it.descriptor), variables)
            .types()
            .pop();
        Ok((&*it.name, ty.ok_or_else(|| format!("the type of `{}` cannot be read", it.name))?))
    };
    members.into_iter().map(typed).collect()
}
