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
    sandbox::{Earlier, Source, Translation, cache::PackFile, translate},
    tenant::groups::{Group, Groups},
};

pub(super) const ROLE: &str = "compile";

/// Each compilation uses every core, so more at once would only take more memory. A group has one
/// at most, so it takes this many groups to keep another waiting.
const MAX_CONCURRENT: usize = 4;
const MAX_WAITING: usize = 256;
/// The most compiled functions that are kept of one component, in bytes.
const MAX_PACK: usize = 128 << 20;

pub(crate) struct Translator {
    launcher: Option<Launcher>,
    pub(in crate::sandbox) groups: Arc<Groups>,
    places: Arc<Semaphore>,
    queues: Mutex<HashMap<GroupName, Weak<Semaphore>>>,
}

/// A group's right to one translation.
pub(crate) struct Turn<'a> {
    translator: &'a Translator,
    group: &'a GroupName,
    group_permit: OwnedSemaphorePermit,
}

impl Translator {
    pub(crate) fn new(launcher: Option<Launcher>, groups: Arc<Groups>) -> Self {
        Self {
            launcher,
            groups,
            places: Arc::new(Semaphore::new(MAX_CONCURRENT)),
            queues: Mutex::default(),
        }
    }

    pub(crate) fn settings(&self, group: &GroupName) -> Arc<Group> {
        self.groups.settings(group)
    }

    /// A compiler holds up to three packs at once, so one is a small part of its memory too.
    fn room_for_pack(&self, group: &GroupName) -> usize {
        let memory = self.settings(group).compile_memory.unwrap_or(watch::DEFAULT_MEMORY);
        let budget = self.groups.account(group).compiled.limit();
        MAX_PACK.min(budget / 4).min(usize::try_from(memory / 16).unwrap_or(usize::MAX))
    }

    /// Waits for the group's earlier translations.
    pub(crate) async fn turn<'a>(&'a self, group: &'a GroupName) -> Result<Turn<'a>> {
        let queue = self.queue(group);
        if Arc::strong_count(&queue) > MAX_WAITING {
            return Err(ErrorKind::Overloaded
                .error(format!(
                    "group `{group}` has {MAX_WAITING} components waiting to be compiled"
                ))
                .with_help("try again when those are done"));
        }
        let group_permit = queue.acquire_owned().await.expect("it is never closed");
        Ok(Turn { translator: self, group, group_permit })
    }

    fn queue(&self, group: &GroupName) -> Arc<Semaphore> {
        let mut queues = self.queues.lock();
        queues.retain(|_, queue| queue.strong_count() > 0);
        queues.get(group).and_then(Weak::upgrade).unwrap_or_else(|| {
            let queue = Arc::new(Semaphore::new(1));
            queues.insert(group.clone(), Arc::downgrade(&queue));
            queue
        })
    }
}

impl Turn<'_> {
    /// Dropping the future ends a child. A thread runs on, and keeps the turn. The functions in
    /// `pack` are not compiled again.
    pub(in crate::sandbox) async fn translate(
        self,
        source: Source,
        input: Bytes,
        pack: Option<PackFile>,
    ) -> Result<Translation> {
        let Self { translator, group, group_permit } = self;
        let permits = (group_permit, translator.places.clone().acquire_owned().await);
        // It is read only now, so that those who wait for a place do not hold it.
        let earlier = match pack {
            Some(file) => {
                let room = translator.room_for_pack(group);
                Earlier { pack: blocking(move || file.load(room)).await.unwrap_or_default(), room }
            }
            None => Earlier::default(),
        };
        let Some(launcher) = &translator.launcher else {
            return blocking(move || {
                let _permits = permits;
                translate(source, &input, earlier)
            })
            .await;
        };
        let settings = translator.settings(group);
        Box::pin(watch::translate(launcher, group, &settings, source, input, earlier)).await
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
        let mut waiting = Vec::from_iter((1..MAX_WAITING).map(join));
        assert!(waiting.iter_mut().all(|turn| turn.now_or_never().is_none()));

        let refused = translator.turn(&busy).await.err().unwrap();
        assert_eq!(refused.kind(), ErrorKind::Overloaded);
        translator.turn(&quiet).await.unwrap();
        drop(first);
        waiting.swap_remove(0).await.unwrap();
    }
}
