use farcall_wire::Result;

use super::*;
use crate::World;

const SHOP: &str = "package acme:shop@1.0.0;
    interface shop {
        record item { name: string, price: string, sold: option<s64> }
        variant refusal { closed, unknown(string) }
        resource cart { constructor(); add: func(item: item) -> result<u32, refusal>; }
        find: func(name: string) -> result<item, string>;
        find-all: func(names: list<string>) -> list<tuple<string, item>>;
    }";

fn model(wit: &str, map: &str) -> Result<Model> {
    Model::of_world(&World::from_text(wit, None)?, &map.parse()?)
}

fn descriptors(remote: &Remote) -> Vec<String> {
    remote.methods.iter().map(Method::descriptor).collect()
}

#[track_caller]
fn check_refused(map: &str, expected: &str) {
    let error = format!("{:?}", model(SHOP, map).unwrap_err());
    assert!(error.contains(expected), "{error}");
}

#[test]
fn declarations_are_read_as_java_source_has_them() {
    let map = r#"package = "com.acme"
        [interfaces.shop.methods]
        find = "@Deprecated public Item find(final java.lang.String name) throws RemoteException, Shop.Missing;"
        find-all = "Map<String, ? extends Item> find(String... names)""#;
    let service = model(SHOP, map).unwrap().service;
    let expected = [
        "newCart()Lcom/acme/Cart;",
        "find(Ljava/lang/String;)Lcom/acme/Item;",
        "find([Ljava/lang/String;)Ljava/util/Map;",
    ];
    assert_eq!(descriptors(&service), expected);
    let Some(Shape::Object(thrown)) = &service.methods[1].throws else { panic!() };
    assert_eq!(thrown.classes[0].name, "com.acme.Shop$Missing");
}

#[test]
fn a_mistake_in_a_map_is_named_with_its_place() {
    let method = |text: &str| format!("[interfaces.shop.methods]\nfind = {text:?}");
    check_refused("\n[type.item]", "line 2: unknown field `type`");
    check_refused("package = 'a..b'", "not a Java package");
    check_refused("[types.itme]", "did you mean `item`?");
    check_refused("[interfaces.shop.methods]\nfnd = 'void f()'", "did you mean `find`?");
    check_refused("[types.item.fields]\nsold = 'long'", "fields.sold: WIT's option<s64> cannot");
    check_refused("[types.item.fields]\nprice = 'String name'", "two fields are `name`");
    check_refused("[exceptions.refusal]\nclosed = 'Closed'", "`unknown` has no class");
    check_refused("[classes]\n'acme.shop.Itme'.uid = 2", "did you mean `acme.shop.Item`?");
    check_refused("[classes]\n'acme.shop.Item'.extends = 'acme.shop.Item'", "extends itself");
    check_refused(&method("Object find(String"), "methods.find: expected `)`");
    check_refused(&method("Object find()"), "are not the function's");
    check_refused(&method("Object find(int name) throws E"), "name: WIT's string cannot be");
    check_refused(&method("Thing find(String name) throws E"), "[types.item] class");
    check_refused(&method("Object find(String name)"), "which exception");
    check_refused(&method(&"List<".repeat(10_000)), "nested over");
}

#[test]
fn names_that_clash_in_java_are_kept_apart() {
    let wit = "package java:new;
        interface a { resource a; record %string { x: u8 } wait: func(s: %string) -> a; get: func(); }
        interface b { get: func() -> u8; }";
    let model = model(wit, "").unwrap();
    let expected = ["get()V", "wait_(Ljava_/new_/StringValue;)Ljava_/new_/AResource;", "bGet()S"];
    assert_eq!(descriptors(&model.service), expected);
}

#[test]
fn classes_that_the_map_names_are_not_written() {
    let written = |map| Vec::from_iter(model(SHOP, map).unwrap().sources().map(|(path, _)| path));
    let item = std::path::PathBuf::from("acme/shop/Item.java");
    assert!(written("").contains(&item));
    assert!(!written("types.item.class = 'acme.shop.Item'").contains(&item));
}

#[test]
fn type_variables_exact_names_and_the_jdks_short_names_give_javas_descriptors() {
    let wit = "package a:b; interface i { record id { high: s64, low: s64 } record period { n: u8 }
        f: func(a: string, b: option<list<string>>) -> s64; g: func(a: id, b: period); }";
    let map = |package: &str, f: &str| {
        format!("package = {package:?}
        types.id = {{ class = 'java.util.UUID', fields = {{ high = 'long mostSigBits', low = 'long leastSigBits' }} }}
        types.period.class = 'Period'
        interfaces.i.methods = {{ f = {f:?}, g = 'void g(UUID id, Period as)' }}")
    };
    for (package, f, expected) in [
        (
            "p",
            "Timestamp f(LocalDate a, UUID[] b)",
            "f(Ljava/time/LocalDate;[Ljava/util/UUID;)Ljava/sql/Timestamp;",
        ),
        (
            "",
            "<T, L extends List<T> & Cloneable> T f(T a, L b)",
            "f(Ljava/lang/Object;Ljava/util/List;)Ljava/lang/Object;",
        ),
        (
            "p",
            "Object as Date f(/Key as String a, com/Acme/x as Set<Class> b)",
            "f(LKey;Lcom/Acme/x;)Ljava/lang/Object;",
        ),
    ] {
        let own = if package.is_empty() { "Period" } else { "p/Period" };
        let found = descriptors(&model(wit, &map(package, f)).unwrap().service);
        assert_eq!(found, [expected.to_owned(), format!("g(Ljava/util/UUID;L{own};)V")]);
    }
    for class in
        ["p.A", "p.A$B", "p.List", "List", "A", "q.a$b", "com.Acme.X", "java.util.List", "p.A$"]
    {
        let map: JavaMap = "package = 'p'".parse().unwrap();
        assert_eq!(map.class(&spell(class, "p")).unwrap(), class);
    }
}

#[test]
fn a_map_that_could_never_work_is_refused() {
    check_refused(
        "[types.refusal.cases]\nclosed = 'Closed'\nunknown = 'String'",
        "String has no fields",
    );
    check_refused("types.item.class = 'java.time.LocalDate'", "LocalDate has no fields");
    check_refused("types.item.opaque = true", "a record with one field");
    let writes = |list: &str| format!("classes.'acme.shop.Item'.writes = [{list}]");
    check_refused(&writes("'UTF name', 'Object price'"), "nothing writes `sold`");
    check_refused(&writes("'UTF nme'"), "no field that is `nme`");
    check_refused(&writes("'int name'"), "`name` is written as another type");
    check_refused(&writes("'UTF 1'"), "is no write");
}
