//! What the logbook does that may wait for the disk.

use std::{collections::HashSet, sync::Arc, time::Duration};

use farcall_client::hosting::admin::Lines;
use farcall_wire::{Name, Result};

use super::{LogFiles, Logbook, files::file_name};
use crate::{
    base::{GroupName, files::blocking},
    store::Store,
    tenant::groups::members,
};

/// Lines that come sooner than this after a write share the next.
const PAUSE: Duration = Duration::from_millis(20);
const SWEEP_PERIOD: Duration = Duration::from_secs(3600);

impl Logbook {
    /// All the lines after the cursor `after` that the host still has.
    pub(crate) async fn read(
        self: &Arc<Self>,
        service: &Name,
        group: &GroupName,
        after: u64,
    ) -> Lines {
        let owner = (group.clone(), service.clone());
        let (mut found, after, in_memory_after) = {
            let buffers = self.buffers.lock();
            let buffer = buffers.by_service.get(&owner);
            let start = buffer.map_or(buffers.latest, |it| it.made_after.max(it.last_evicted));
            (buffers.read(&owner, after), buffers.checked(after), start)
        };
        if after >= in_memory_after {
            return found;
        }
        let stored = self.with_files(move |files| files.read(&owner)).await;
        let latest = self.buffers.lock().latest;
        found.gap &= stored.first().is_none_or(|(number, _)| *number > after);
        // Numbers from the future are from before the clock was set back, and so are the oldest.
        let is_older = |number: u64| {
            (after + 1..=in_memory_after).contains(&number) || (after == 0 && number > latest)
        };
        let older = stored.into_iter().filter(|(number, _)| is_older(*number));
        found.lines.splice(..0, older.map(|(_, line)| line));
        found
    }

    /// As [`read`](Self::read), for a cursor that is a time in microseconds, which any host may have given.
    pub(crate) async fn read_since(
        self: &Arc<Self>,
        service: &Name,
        group: &GroupName,
        time: u64,
    ) -> Lines {
        let latest = self.buffers.lock().latest;
        let mut found = self.read(service, group, time.min(latest)).await;
        found.lines.retain(|line| line.time > time / 1000);
        found
    }

    /// The groups, of all or `only` one, that have a log of `service`. The latest to write comes last.
    pub(crate) async fn groups_of(
        self: &Arc<Self>,
        service: &Name,
        only: Option<&GroupName>,
    ) -> Vec<GroupName> {
        let (name, group) = (service.clone(), only.cloned());
        let mut groups = self.with_files(move |files| files.groups_of(&name, group)).await;
        let buffers = self.buffers.lock();
        let mut in_memory =
            Vec::from_iter(buffers.by_service.iter().filter(|((group, name), _)| {
                name == service && only.is_none_or(|only| only == group)
            }));
        in_memory.sort_by_key(|(_, buffer)| buffer.lines.back().map(|(number, _)| *number));
        groups.extend(in_memory.into_iter().map(|((group, _), _)| group.clone()));
        groups
    }

    /// Deletes the logs of `service` in all groups, or `only` one. Returns whether there were any.
    pub(crate) async fn purge(self: &Arc<Self>, service: &Name, only: Option<&GroupName>) -> bool {
        let groups = self.groups_of(service, only).await;
        groups.iter().for_each(|group| self.forget(service, group));
        self.save().await;
        !groups.is_empty()
    }

    /// Deletes every log of `group`.
    pub(crate) async fn forget_group(self: &Arc<Self>, group: &GroupName) {
        {
            let mut buffers = self.buffers.lock();
            let owners = buffers.by_service.keys().filter(|(own, _)| own == group);
            Vec::from_iter(owners.cloned()).iter().for_each(|owner| buffers.remove(owner));
        }
        let group = group.clone();
        self.with_files(move |files| files.remove_group(&group)).await;
    }

    /// Writes the lines that the disk lacks.
    pub(crate) async fn save(self: &Arc<Self>) {
        self.with_files(LogFiles::flush).await;
    }

    pub(crate) async fn keep_saved(self: Arc<Self>) {
        let Some(files) = &self.files else { return };
        loop {
            files.changed.notified().await;
            self.save().await;
            tokio::time::sleep(PAUSE).await;
        }
    }

    /// A member of a cluster hears of an unbind only while it has the service in memory. So it deletes
    /// the logs of names that have gone, when it starts and then each hour.
    pub(crate) async fn keep_only_members(self: Arc<Self>, store: Arc<dyn Store>) {
        while store.is_shared() {
            if let Err(error) = self.sweep(&*store).await {
                tracing::debug!("the logs of unbound services stay for now: {error}");
            }
            tokio::time::sleep(SWEEP_PERIOD).await;
        }
    }

    async fn sweep(self: &Arc<Self>, store: &dyn Store) -> Result<()> {
        for group in self.with_files(LogFiles::groups).await {
            // The files are listed first, since a name is bound before it has one.
            let own = group.clone();
            let mut files = self.with_files(move |files| files.names_in(&own)).await;
            let members = members::all(store, Some(&group)).await?;
            let bound: HashSet<_> = members.iter().map(|(_, name)| file_name(name)).collect();
            files.retain(|file| !bound.contains(file));
            self.with_files(move |all| all.remove_files(&group, &files)).await;
        }
        Ok(())
    }

    async fn with_files<T: Default + Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&LogFiles) -> T + Send + 'static,
    ) -> T {
        if self.files.is_none() {
            return T::default();
        }
        let book = self.clone();
        blocking(move || book.files.as_ref().map(work).unwrap_or_default()).await
    }
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;
    use crate::tenant::groups::{Budgets, Group, Groups};

    fn open(data: &Path, log_kept: u64) -> (Arc<Logbook>, GroupName) {
        let (groups, acme) = (Arc::<Groups>::default(), "acme".parse().unwrap());
        let budgets = Budgets { log_kept: Some(log_kept), ..Budgets::default() };
        groups.configure(&acme, Some(Group { budgets, ..Group::default() }));
        (Logbook::new(Some(LogFiles::new(data, groups))), acme)
    }

    fn name(text: impl ToString) -> Name {
        text.to_string().parse().unwrap()
    }

    fn texts(lines: &Lines) -> Vec<&str> {
        lines.lines.iter().map(|line| line.text.trim()).collect()
    }

    #[tokio::test]
    async fn each_line_comes_once_from_the_disk_or_from_memory() {
        let (data, service) = (tempfile::tempdir().unwrap(), name("a"));
        let (book, acme) = open(data.path(), 1 << 30);
        book.of(&service, &acme).info("0");
        let first = book.read(&service, &acme, 0).await.next;
        // These are more than memory holds of one service.
        (1..100).for_each(|line| book.of(&service, &acme).info(&format!("{line:4000}")));
        let all = Vec::from_iter((0..100).map(|line| line.to_string()));
        assert_eq!(texts(&book.read(&service, &acme, 0).await), all);
        let rest = book.read(&service, &acme, first).await;
        assert!(texts(&rest) == all[1..] && !rest.gap);
    }

    #[tokio::test]
    async fn a_line_that_a_crash_cut_short_costs_no_other() {
        let (data, service) = (tempfile::tempdir().unwrap(), name("a"));
        let (book, acme) = open(data.path(), 1 << 30);
        ["one", "two"].into_iter().for_each(|text| book.of(&service, &acme).info(text));
        book.save().await;
        let path = data.path().join("logs/group-acme").join(file_name(&service));
        let bytes = std::fs::read(&path).unwrap();
        std::fs::write(&path, &bytes[..bytes.len() - 9]).unwrap();

        let (book, acme) = open(data.path(), 1 << 30);
        book.buffers.lock().latest += 1000;
        book.of(&service, &acme).info("three");
        book.save().await;
        let stored = book.files.as_ref().unwrap().read(&(acme, service));
        assert_eq!(Vec::from_iter(stored.iter().map(|(_, line)| &line.text)), ["one", "three"]);
    }

    #[tokio::test]
    async fn a_group_keeps_to_its_budget_and_its_noisy_services_pay() {
        let data = tempfile::tempdir().unwrap();
        let (book, acme) = open(data.path(), 200 << 10);
        let on_disk = || {
            let files = std::fs::read_dir(data.path().join("logs/group-acme")).unwrap();
            files.map(|file| file.unwrap().metadata().unwrap().len().max(4096)).sum::<u64>()
        };
        book.of(&name("quiet"), &acme).info("hello");
        for line in 0..300 {
            book.of(&name(line % 3), &acme).info(&format!("{line:3000}"));
            book.save().await;
            assert!(on_disk() <= 200 << 10);
        }
        let stored = |service| book.files.as_ref().unwrap().read(&(acme.clone(), name(service)));
        assert_eq!(stored("quiet")[0].1.text, "hello");
        assert_eq!(stored("2").last().unwrap().1.text.trim(), "299");

        (0..500).for_each(|service| book.of(&name(service), &acme).info("bound"));
        book.save().await;
        assert!(on_disk() <= 200 << 10);
    }
}
