//! What every [`Store`] must do, written against the trait alone.

use std::collections::BTreeMap;

use bytes::Bytes;
use futures_util::{StreamExt as _, future::join_all};
use proptest::{
    collection::vec, option, prelude::*, sample::select, strategy::ValueTree as _,
    test_runner::TestRunner,
};

use super::{Change, Check, Entry, Outcome, Revision, Store, Write};

/// Makes a module of tests, each on the empty store that `$open` makes of an empty folder,
/// if it can.
macro_rules! conformance_suite {
    ($name:ident, $open:expr) => {
        conformance_suite!($name, $open;
            a_failed_check_writes_nothing,
            a_key_that_is_made_again_has_a_new_revision,
            commits_apply_in_the_order_queued_even_if_nobody_waits,
            racing_increments_lose_nothing,
            a_watch_sees_each_later_commit_under_its_prefix,
            long_keys_stay_apart_and_in_order,
            ranges_agree_with_an_ordered_map
        );
    };
    ($name:ident, $open:expr; $($test:ident),*) => {
        mod $name {
            use super::*;
            $(
                #[tokio::test]
                async fn $test() {
                    let folder = tempfile::tempdir().unwrap();
                    let open = $open;
                    let Some(store) = open(folder.path()).await else { return };
                    crate::store::conformance::$test(&*store).await;
                }
            )*
        }
    };
}
pub(super) use conformance_suite;

pub async fn a_failed_check_writes_nothing(store: &dyn Store) {
    let revision = put(store, "a", "1").await;
    let holds = Check::At("a".into(), revision);
    let writes = || vec![Write::delete("a"), Write::put("b", "2")];
    for fails in [
        Check::Absent("a".into()),
        Check::At("a".into(), Revision(revision.0 + 1)),
        Check::At("b".into(), revision),
    ] {
        let outcome = store.commit(vec![holds.clone(), fails], writes()).await;
        assert_eq!(outcome, Ok(Outcome::Conflict));
        assert_eq!(keys(store).await, [b"a"]);
    }
    assert_eq!(store.commit(vec![holds.clone()], vec![]).await, Ok(Outcome::Committed(revision)));
    let outcome = store.commit(vec![holds, Check::Absent("b".into())], writes()).await;
    assert!(matches!(outcome, Ok(Outcome::Committed(later)) if later > revision));
    assert_eq!(keys(store).await, [b"b"]);
}

pub async fn a_key_that_is_made_again_has_a_new_revision(store: &dyn Store) {
    let first = put(store, "a", "").await;
    write(store, vec![Write::delete("a")]).await;
    assert_eq!(store.get(b"a").await, Ok(None));
    let revision = put(store, "a", "").await;
    assert!(revision > first);
    let entry = Entry { key: "a".into(), value: Bytes::new(), revision };
    assert_eq!(store.get(b"a").await, Ok(Some(entry)));
}

pub async fn commits_apply_in_the_order_queued_even_if_nobody_waits(store: &dyn Store) {
    for n in 0..100 {
        drop(store.commit(vec![], vec![Write::put("a", "overwritten"), Write::put("a", vec![n])]));
    }
    put(store, "b", "").await;
    assert_eq!(store.get(b"a").await.unwrap().unwrap().value, vec![99]);
}

pub async fn racing_increments_lose_nothing(store: &dyn Store) {
    let increment = async |_| loop {
        let entry = store.get(b"count").await.unwrap();
        let check = Check::unchanged("count", entry.as_ref().map(|entry| entry.revision));
        let next = Write::put("count", vec![entry.map_or(0, |entry| entry.value[0]) + 1]);
        if store.commit(vec![check], vec![next]).await.unwrap() != Outcome::Conflict {
            break;
        }
    };
    join_all((0..32).map(increment)).await;
    assert_eq!(store.get(b"count").await.unwrap().unwrap().value, vec![32]);
}

pub async fn a_watch_sees_each_later_commit_under_its_prefix(store: &dyn Store) {
    put(store, "in/old", "").await;
    let mut watch = store.watch(b"in/").await.unwrap();
    put(store, "out", "").await;
    write(store, vec![Write::delete("in/never-there")]).await;
    let refused = store.commit(vec![Check::Absent("out".into())], vec![Write::put("in/no", "")]);
    assert_eq!(refused.await, Ok(Outcome::Conflict));

    let writes = vec![Write::put("in/new", "1"), Write::delete("in/old")];
    let revision = write(store, [&writes[..], &[Write::delete("out")]].concat()).await;
    let last = put(store, "in/last", "").await;
    assert_eq!(watch.next().await, Some(Ok(Change { revision, writes })));
    assert_eq!(watch.next().await.unwrap().unwrap().revision, last);
}

pub async fn long_keys_stay_apart_and_in_order(store: &dyn Store) {
    // Bytes that compress would hide a bound on the size of a key.
    let noise = Vec::from_iter((0..220u8).flat_map(|n| *farcall_wire::Digest::of(&[n]).as_bytes()));
    let key = |length: usize, last: u8| [&noise[..length], &[last]].concat();
    let mut all = Vec::from_iter(
        [1998, 1999, 2000, 7000].iter().flat_map(|n| [0, 9, 255].map(|it| key(*n, it))),
    );
    write(store, all.iter().map(|key| Write::put(key.clone(), key.clone())).collect()).await;
    write(store, vec![Write::Delete(all.remove(10))]).await;
    all.sort();
    assert_eq!(keys(store).await, all);
    for (at, key) in all.iter().enumerate() {
        assert_eq!(store.get(key).await.unwrap().unwrap().value, key);
        assert_eq!(store.keys(b"", Some(key), 99).await.unwrap(), all[at + 1..]);
    }
    assert_eq!(store.keys(&noise[..7000], None, 99).await.unwrap(), [key(7000, 0), key(7000, 255)]);
}

pub async fn ranges_agree_with_an_ordered_map(store: &dyn Store) {
    let key = |shortest| vec(select(&[0, 1, b'a', 0xff][..]), shortest..4);
    let step = (key(1), option::of(key(0)), key(0), option::of(key(0)), 0..12usize);
    let steps = vec(step, 200).new_tree(&mut TestRunner::deterministic()).unwrap().current();
    let mut model = BTreeMap::new();
    for (key, value, prefix, after, limit) in steps {
        if let Some(value) = value.map(Bytes::from) {
            let revision = write(store, vec![Write::put(key.clone(), value.clone())]).await;
            model.insert(key.clone(), Entry { key, value, revision });
        } else {
            model.remove(&key);
            write(store, vec![Write::Delete(key)]).await;
        }
        let wanted = |it: &&Entry| it.key.starts_with(&prefix) && Some(&it.key) > after.as_ref();
        let expected: Vec<_> = model.values().filter(wanted).take(limit).cloned().collect();
        let sizes = expected.iter().map(|it| (it.key.clone(), it.value.len())).collect();
        assert_eq!(store.sizes(&prefix, after.as_deref(), limit).await, Ok(sizes));
        let (page, is_all) = store.page(&prefix, after.as_deref(), limit, 4).await.unwrap();
        assert!(expected.starts_with(&page) && page.is_empty() == expected.is_empty());
        assert!(!is_all || page.len() == model.values().filter(wanted).count());
        let keys = expected.iter().map(|it| it.key.clone()).collect();
        assert_eq!(store.keys(&prefix, after.as_deref(), limit).await, Ok(keys));
        assert_eq!(store.range(&prefix, after.as_deref(), limit).await, Ok(expected));
    }
}

pub async fn put(store: &dyn Store, key: &str, value: &'static str) -> Revision {
    write(store, vec![Write::put(key, value)]).await
}

async fn write(store: &dyn Store, writes: Vec<Write>) -> Revision {
    match store.commit(vec![], writes).await.unwrap() {
        Outcome::Committed(revision) => revision,
        Outcome::Conflict => panic!("a commit with no checks met a conflict"),
    }
}

async fn keys(store: &dyn Store) -> Vec<Vec<u8>> {
    store.range(b"", None, usize::MAX).await.unwrap().into_iter().map(|entry| entry.key).collect()
}
