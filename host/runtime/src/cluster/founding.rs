//! Founds a cluster or joins one. The first host founds it, with its own operator's token and with
//! whatever is in its local database. That is how a backup becomes a cluster.

use std::{fs, path::Path};

use farcall_client::hosting::TOKEN_FILE;
use farcall_wire::{Error, ErrorKind, Result, text::Escaped};
use serde::{Deserialize, Serialize};

use super::Cluster;
use crate::{
    base::files::{blocking, write_atomically},
    registry::{code_named_in, record::to_json},
    store::{Check, DATABASE, Outcome, Sqlite, Store, Write, etcd, etcd::Etcd},
    tenant::access::AdminToken,
};

pub(super) const FOUNDED: &str = "founded";
const FORMAT: u32 = 1;
/// What a database is called once its rows are the cluster's.
const IMPORTED: &str = "farcall.db.imported";
/// The file that names the cluster which a data folder was last in.
const MEMBERSHIP: &str = "cluster.name";
const PAGE: usize = 1000;

#[derive(Serialize, Deserialize)]
struct Founding {
    format: u32,
    token: String,
    /// Whether the founder is still copying its database in. Until it is done, no other host may join.
    importing: bool,
}

/// Returns the operator's token: `given`, or else the cluster's, which is put in `data`.
pub(super) async fn found_or_join(
    control: &Etcd,
    rows: &Etcd,
    data: &Path,
    given: Option<&str>,
) -> Result<String> {
    let given = given.map(str::trim).filter(|token| !token.is_empty());
    let folder = data.to_owned();
    let own = blocking(move || AdminToken::of_folder(&folder)).await?;
    let own = given.unwrap_or(own.text());
    let local = open_local(data).await?;
    let mut founding = loop {
        if let Some(row) = control.get(FOUNDED.as_bytes()).await? {
            break Founding::read(&row.value)?;
        }
        if let Some(local) = &local {
            copy(local, None)
                .await
                .map_err(|error| error.at("the data folder cannot become a cluster"))?;
        }
        let founding =
            Founding { format: FORMAT, token: own.to_owned(), importing: local.is_some() };
        let outcome =
            control.commit(vec![Check::Absent(FOUNDED.into())], founding.writes()).await?;
        if let Outcome::Committed(_) = outcome {
            tracing::info!("this etcd had no such cluster, so this host has founded it");
        }
    };
    match local {
        Some(local) if founding.importing && founding.token == own => {
            let count = copy(&local, Some(rows)).await?;
            founding.importing = false;
            _ = control.commit(Vec::new(), founding.writes()).await?;
            drop(local);
            fs::rename(data.join(DATABASE), data.join(IMPORTED))
                .map_err(|why| unwritable(data, &why))?;
            tracing::info!(
                "copied {count} rows to etcd; the database that had them is now {IMPORTED}"
            );
        }
        Some(_) => {
            return Err(ErrorKind::Storage
                .error(format!("{} has bindings of its own, and the cluster has been founded already", data.display()))
                .with_help("to join, use an empty data folder; to make a new cluster of this one, give it another --cluster-name"));
        }
        None if founding.importing => {
            return Err(ErrorKind::Storage
                .error("the cluster's first host has not finished copying its data in")
                .with_help("wait until it is listening; if it has stopped, start it again"));
        }
        None => {}
    }
    if given.is_none() && founding.token != own {
        let text = format!("{}\n", founding.token);
        write_atomically(&data.join(TOKEN_FILE), text.as_bytes(), true)
            .map_err(|why| unwritable(data, &why))?;
    }
    Ok(given.map_or(founding.token, str::to_owned))
}

/// Records which cluster `data` is in, and warns of a change, which may be a mistake that looks like
/// lost services. This blocks.
pub(crate) fn note_membership(data: &Path, cluster: Option<&str>) {
    let file = data.join(MEMBERSHIP);
    let last = fs::read_to_string(&file).ok();
    if last.as_deref() == cluster {
        return;
    }
    if let Some(last) = &last {
        let now = cluster.map_or("without --cluster".to_owned(), |name| format!("in `{name}`"));
        tracing::warn!(
            "this data folder was last in the cluster `{}`, whose services are not served {now}",
            Escaped(last)
        );
    }
    _ = cluster.map_or_else(
        || fs::remove_file(&file),
        |name| write_atomically(&file, name.as_bytes(), true),
    );
}

impl Cluster {
    /// Writes the store, as it is at one moment, to a new database. This host then has all of
    /// its code that any host has.
    pub(crate) async fn export(&self, path: &Path) -> Result<()> {
        let (path, frozen) = (path.to_owned(), self.store.rows.at_current_revision().await?.0);
        copy(&frozen, Some(&blocking(|| Sqlite::open(path)).await?)).await?;
        let store = self.host()?.code.clone();
        for (group, digest) in code_named_in(&frozen).await? {
            store.get(&group, digest).await?;
        }
        Ok(())
    }
}

impl Founding {
    fn read(json: &[u8]) -> Result<Self> {
        serde_json::from_slice(json).ok().filter(|it: &Self| it.format == FORMAT).ok_or_else(|| {
            ErrorKind::Storage
                .error(
                    "the cluster was founded by a later version of farcall, or by another program",
                )
                .with_help("upgrade this host, or choose another --cluster-name")
        })
    }

    fn writes(&self) -> Vec<Write> {
        vec![Write::put(FOUNDED, to_json(self))]
    }
}

/// The folder's database, if it has one with anything in it.
async fn open_local(data: &Path) -> Result<Option<Sqlite>> {
    let path = data.join(DATABASE);
    if !path.exists() {
        return Ok(None);
    }
    let local = blocking(|| Sqlite::open(path)).await?;
    let is_empty = local.sizes(b"", None, 1).await?.is_empty();
    Ok((!is_empty).then_some(local))
}

/// Copies every row, in commits that fit in etcd, and counts them. With nowhere to copy to, it only
/// checks that each would fit.
async fn copy(from: &dyn Store, to: Option<&dyn Store>) -> Result<usize> {
    let (mut after, mut count) = (None::<Vec<u8>>, 0);
    loop {
        let sizes = from.sizes(b"", after.as_deref(), PAGE).await?;
        let Some((first, size)) = sizes.first() else { return Ok(count) };
        etcd::LIMITS.check(1, first.len() + size)?;
        let (mut writes, mut bytes) = (0, 0);
        let fitting = sizes.iter().take_while(|(key, size)| {
            (writes, bytes) = (writes + 1, bytes + key.len() + size);
            etcd::LIMITS.fits(writes, bytes)
        });
        let fitting = fitting.count();
        if let Some(to) = to {
            let rows = from.range(b"", after.as_deref(), fitting).await?;
            let writes = rows.into_iter().map(|row| Write::Put(row.key, row.value));
            _ = to.commit(Vec::new(), writes.collect()).await?;
        }
        (after, count) = (Some(sizes[fitting - 1].0.clone()), count + fitting);
    }
}

fn unwritable(data: &Path, why: &std::io::Error) -> Error {
    ErrorKind::Storage.error(format!("cannot write in {}: {why}", data.display()))
}
