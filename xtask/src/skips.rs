//! The steps and tests that did not run, which a task lists when it ends.

use std::collections::BTreeMap;
use std::sync::Mutex;

use crate::Result;

/// What was skipped, by reason.
type Skips = BTreeMap<String, Vec<String>>;

static SKIPS: Mutex<Skips> = Mutex::new(BTreeMap::new());

/// Records that `what` did not run. With `CI=true` that is an error too.
pub(crate) fn skip(what: &str, why: &str) -> Result {
    SKIPS.lock()?.entry(why.to_owned()).or_default().push(what.to_owned());
    if std::env::var("CI").is_ok_and(|ci| ci == "true") {
        return Err(format!("cannot skip {what} when CI=true: {why}").into());
    }
    Ok(())
}

/// The list of all that was skipped, or `None` if nothing was.
pub(crate) fn summary() -> Option<String> {
    let skips = SKIPS.lock().ok()?;
    (!skips.is_empty()).then(|| format(&skips))
}

fn format(skips: &Skips) -> String {
    let mut text = String::new();
    for (why, skipped) in skips {
        let mut skipped = skipped.clone();
        skipped.sort();
        skipped.dedup();
        text += &format!("skipped {}, because {why}:\n", skipped.len());
        text.extend(skipped.iter().map(|what| format!("  {what}\n")));
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_skip_is_listed_once_under_its_reason() {
        let skips = Skips::from([
            ("etcd is missing".into(), vec!["b".into(), "a".into(), "b".into()]),
            ("a JDK is missing".into(), vec!["c".into()]),
        ]);
        let listed = "skipped 1, because a JDK is missing:\n  c\n\
                      skipped 2, because etcd is missing:\n  a\n  b\n";
        assert_eq!(format(&skips), listed);
    }
}
