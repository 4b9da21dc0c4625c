//! Compiling a group's code, in its turn: in a child process with limits if the host has an
//! executable for one, and otherwise on a thread.

mod child;
mod watch;

use std::{
    collections::HashMap,
    sync::{Arc, Weak},
};

use bytes::Bytes;
use farcall_wire::{ErrorKind, Result};
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

pub(super) use self::child::serve;
use super::Launcher;
use crate::{
    base::{GroupName, files::blocking},
    sandbox::{Source, Translation, translate},
    tenant::groups::{Group, Groups},
};

pub(super) const ROLE: &str = "compile";

/// Each uses every core, so more would only take more memory. A group has one at most, so it takes
/// this many groups to keep another waiting.
const AT_ONCE: usize = 4;
const MOST_WAITING: usize = 256;

pub(crate) struct Translator {
    launcher: Option<Launcher>,
    groups: Arc<Groups>,
    places: Arc<Semaphore>,
    lines: Mutex<HashMap<GroupName, Weak<Semaphore>>>,
}

/// A group's right to one translation.
pub(crate) struct Turn<'a> {
    translator: &'a Translator,
    group: &'a GroupName,
    first_in_line: OwnedSemaphorePermit,
}

impl Translator {
    pub(crate) fn new(launcher: Option<Launcher>, groups: Arc<Groups>) -> Self {
        Self {
            launcher,
            groups,
            places: Arc::new(Semaphore::new(AT_ONCE)),
            lines: Mutex::default(),
        }
    }

    pub(crate) fn settings(&self, group: &GroupName) -> Arc<Group> {
        self.groups.settings(group)
    }

    /// Waits for the group's earlier translations.
    pub(crate) async fn turn<'a>(&'a self, group: &'a GroupName) -> Result<Turn<'a>> {
        let line = self.line(group);
        if Arc::strong_count(&line) > MOST_WAITING {
            return Err(ErrorKind::Overloaded
                .error(format!(
                    "group `{group}` has {MOST_WAITING} components waiting to be compiled"
                ))
                .with_help("try again when those are done"));
        }
        let first_in_line = line.acquire_owned().await.expect("it is never closed");
        Ok(Turn { translator: self, group, first_in_line })
    }

    fn line(&self, group: &GroupName) -> Arc<Semaphore> {
        let mut lines = self.lines.lock();
        lines.retain(|_, line| line.strong_count() > 0);
        lines.get(group).and_then(Weak::upgrade).unwrap_or_else(|| {
            let line = Arc::new(Semaphore::new(1));
            lines.insert(group.clone(), Arc::downgrade(&line));
            line
        })
    }
}

impl Turn<'_> {
    /// Dropping the future ends a child. A thread runs on, and keeps the turn.
    pub(crate) async fn translate(self, source: Source, input: Bytes) -> Result<Translation> {
        let Self { translator, group, first_in_line } = self;
        let permits = (first_in_line, translator.places.clone().acquire_owned().await);
        let Some(launcher) = &translator.launcher else {
            return blocking(move || {
                let _permits = permits;
                translate(source, &input)
            })
            .await;
        };
        Box::pin(watch::translate(launcher, group, &translator.settings(group), source, input))
            .await
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt as _;

    use super::*;

    #[tokio::test]
    async fn a_group_waits_behind_itself_alone_in_a_line_that_is_bounded() {
        let translator = Translator::new(None, Arc::default());
        let [busy, quiet]: [GroupName; 2] = ["busy", "quiet"].map(|it| it.parse().unwrap());
        let first = translator.turn(&busy).await.unwrap();
        let join = |_| Box::pin(translator.turn(&busy));
        let mut waiting = Vec::from_iter((1..MOST_WAITING).map(join));
        assert!(waiting.iter_mut().all(|turn| turn.now_or_never().is_none()));

        let refused = translator.turn(&busy).await.err().unwrap();
        assert_eq!(refused.kind(), ErrorKind::Overloaded);
        translator.turn(&quiet).await.unwrap();
        drop(first);
        waiting.swap_remove(0).await.unwrap();
    }
}
