//! Copies a lone host's database into a cluster's stores, and those into a database. That is how a
//! backup becomes a cluster, and the other way.

use std::{path::Path, time::SystemTime};

use farcall_wire::{ErrorKind, Result};

use super::{CHANGED, Cluster};
use crate::{
    base::files::blocking,
    registry::code_named_in,
    state::is_of_state,
    store::{Entry, Sqlite, Store, Write, etcd, etcd::Etcd, postgres::Postgres},
    tenant::usage::is_of_usage,
};

const PAGE: usize = 4000;
const PAGE_BYTES: usize = 8 << 20;
/// How often a backup tries for a moment at which the registry is not being changed.
const MAX_TRIES: usize = 50;

impl Cluster {
    /// Writes the stores, as they are at one moment, to a new database, and returns that moment. This
    /// host then has all of its code that any host has.
    pub(crate) async fn export(&self, path: &Path) -> Result<SystemTime> {
        let (registry, state, moment) = self.freeze().await?;
        let path = path.to_owned();
        let database = blocking(|| Sqlite::open(path)).await?;
        let write = |rows| database.commit(Vec::new(), puts(rows));
        // etcd goes first, since it may compact the revision away.
        for_each_page(&registry, write).await?;
        if let Some(state) = state {
            for_each_page(&state, write).await?;
        }
        let store = self.host()?.code.clone();
        for (group, digest) in code_named_in(&database).await? {
            store.get(&group, digest).await?;
        }
        Ok(moment)
    }

    /// PostgreSQL's snapshot is of the same moment as etcd's, if the registry did not change between them.
    async fn freeze(&self) -> Result<(Etcd, Option<Postgres>, SystemTime)> {
        for _ in 0..MAX_TRIES {
            let (registry, revision) = self.store.rows.at_current_revision().await?;
            let Some(postgres) = &self.postgres else {
                return Ok((registry, None, SystemTime::now()));
            };
            let (state, moment) = (postgres.frozen().await?, SystemTime::now());
            if self.control.get(CHANGED.as_bytes()).await?.is_none_or(|it| it.revision <= revision)
            {
                return Ok((registry, Some(state), moment));
            }
        }
        Err(ErrorKind::Overloaded
            .error("the registry changes too often for a backup of one moment")
            .with_help("try again"))
    }
}

/// Fails if a row that belongs in etcd would not fit there.
pub(super) async fn check_fit(local: &Sqlite, has_postgres: bool) -> Result<()> {
    let mut after = None::<Vec<u8>>;
    loop {
        let mut sizes = local.sizes(b"", after.as_deref(), PAGE).await?;
        for (key, size) in sizes.iter().filter(|(key, _)| !(has_postgres && is_for_postgres(key))) {
            let help = "keep the cluster's state in PostgreSQL, with --state";
            let checked = etcd::LIMITS.check(1, key.len() + size);
            checked
                .map_err(|error| if is_of_state(key) { error.with_help(help) } else { error })?;
        }
        let Some((last, _)) = sizes.pop() else { return Ok(()) };
        after = Some(last);
    }
}

/// Copies every row, and counts them.
pub(super) async fn import(
    local: &Sqlite,
    etcd: &Etcd,
    postgres: Option<&Postgres>,
) -> Result<usize> {
    let write = |rows: Vec<Entry>| async move {
        let (state, mut rest): (Vec<_>, Vec<_>) =
            puts(rows).into_iter().partition(|it| postgres.is_some() && is_for_postgres(it.key()));
        if let Some(postgres) = postgres {
            _ = postgres.commit(Vec::new(), state).await?;
        }
        while !rest.is_empty() {
            let mut bytes = 0;
            let fits = |(write, count): &(&Write, usize)| {
                bytes += write.size();
                etcd::LIMITS.fits(*count, bytes)
            };
            let count = rest.iter().zip(1..).take_while(fits).count().max(1);
            _ = etcd.commit(Vec::new(), rest.drain(..count).collect()).await?;
        }
        Ok(())
    };
    for_each_page(local, write).await
}

/// Returns the number of rows. A page is read while the one before is being taken.
async fn for_each_page<T, F: Future<Output = Result<T>>>(
    store: &dyn Store,
    take: impl Fn(Vec<Entry>) -> F,
) -> Result<usize> {
    let ((mut rows, mut is_all), mut count) = (store.page(b"", None, PAGE, PAGE_BYTES).await?, 0);
    while let Some(last) = rows.last().map(|row| row.key.clone()) {
        count += rows.len();
        if is_all {
            return take(rows).await.map(|_| count);
        }
        (rows, is_all) =
            tokio::try_join!(store.page(b"", Some(&last), PAGE, PAGE_BYTES), take(rows))?.0;
    }
    Ok(count)
}

fn is_for_postgres(key: &[u8]) -> bool {
    is_of_state(key) || is_of_usage(key)
}

fn puts(rows: Vec<Entry>) -> Vec<Write> {
    rows.into_iter().map(|row| Write::Put(row.key, row.value)).collect()
}
