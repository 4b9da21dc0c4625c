//! Founds a cluster or joins one. The first host founds it, with its own operator's token and with
//! whatever is in its local database. That is how a backup becomes a cluster.

use std::{fs, path::Path};

use farcall_client::hosting::TOKEN_FILE;
use farcall_wire::{Error, ErrorKind, Result, text::Escaped};
use serde::{Deserialize, Serialize};

use super::copying::{check_fit, import};
use crate::{
    base::files::{blocking, write_atomically},
    registry::record::to_json,
    store::{Check, DATABASE, Outcome, Sqlite, Store, Write, etcd::Etcd, postgres::Postgres},
    tenant::access::AdminToken,
};

pub(super) const FOUNDED: &str = "founded";
const FORMAT: u32 = 1;
/// The format of a cluster with state in PostgreSQL, which a host that knows only etcd must not join.
const FORMAT_WITH_POSTGRES: u32 = 2;
/// What a database is called once its rows are the cluster's.
const IMPORTED: &str = "farcall.db.imported";
/// The file that names the cluster which a data folder was last in.
const MEMBERSHIP: &str = "cluster.name";

#[derive(Serialize, Deserialize)]
struct Founding {
    format: u32,
    token: String,
    /// Whether the founder is still copying its database in. Until it is done, no other host may join.
    importing: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    postgres: Option<Database>,
}

#[derive(Serialize, Deserialize)]
struct Database {
    /// What tells it from any other, wherever it moves.
    id: String,
    /// Where the founder reached it, for messages.
    place: String,
}

/// Returns the operator's token: `given`, or else the cluster's, which is put in `data`.
pub(super) async fn found_or_join(
    control: &Etcd,
    rows: &Etcd,
    postgres: Option<&Postgres>,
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
            check_fit(local, postgres.is_some())
                .await
                .map_err(|error| error.at("the data folder cannot become a cluster"))?;
        }
        let mut founding = Founding {
            format: FORMAT,
            token: own.to_owned(),
            importing: local.is_some(),
            postgres: None,
        };
        if let Some(postgres) = postgres {
            let Some(id) = postgres.create().await? else {
                // Another host may have founded this very cluster meanwhile.
                control.get(FOUNDED.as_bytes()).await?.ok_or_else(|| postgres.used_by_another())?;
                continue;
            };
            founding.format = FORMAT_WITH_POSTGRES;
            founding.postgres = Some(Database { id, place: postgres.place().to_owned() });
        }
        let outcome =
            control.commit(vec![Check::Absent(FOUNDED.into())], founding.writes()).await?;
        if let Outcome::Committed(_) = outcome {
            tracing::info!("this etcd had no such cluster, so this host has founded it");
        }
    };
    founding.attach(postgres).await?;
    match local {
        Some(local) if founding.importing && founding.token == own => {
            let count = import(&local, rows, postgres).await?;
            founding.importing = false;
            _ = control.commit(Vec::new(), founding.writes()).await?;
            drop(local);
            fs::rename(data.join(DATABASE), data.join(IMPORTED))
                .map_err(|why| unwritable(data, &why))?;
            tracing::info!(
                "copied {count} rows to the cluster; the database that had them is now {IMPORTED}"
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

impl Founding {
    fn read(json: &[u8]) -> Result<Self> {
        serde_json::from_slice(json)
            .ok()
            .filter(|it: &Self| [FORMAT, FORMAT_WITH_POSTGRES].contains(&it.format))
            .ok_or_else(|| {
                ErrorKind::Storage
                .error(
                    "the cluster was founded by a later version of farcall, or by another program",
                )
                .with_help("upgrade this host, or choose another --cluster-name")
            })
    }

    /// Fails unless `postgres` is the database that the cluster has, or neither has one.
    async fn attach(&self, postgres: Option<&Postgres>) -> Result<()> {
        let refuse = |why: String, help: &str| Err(ErrorKind::Storage.error(why).with_help(help));
        match (&self.postgres, postgres) {
            (None, None) => Ok(()),
            (Some(own), Some(postgres)) => postgres.attach(&own.id).await.map_err(|error| {
                error.with_note(format!("the cluster was founded with {}", Escaped(&own.place)))
            }),
            (Some(own), None) => refuse(
                format!("the cluster keeps its state in PostgreSQL, at {}", Escaped(&own.place)),
                "give this host the same --state as the others",
            ),
            (None, Some(_)) => refuse(
                "the cluster keeps its state in etcd, and this host has --state".to_owned(),
                "leave that out; to move the state, restore a backup as a cluster of another --cluster-name",
            ),
        }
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
    let is_empty = local.keys(b"", None, 1).await?.is_empty();
    Ok((!is_empty).then_some(local))
}

fn unwritable(data: &Path, why: &std::io::Error) -> Error {
    ErrorKind::Storage.error(format!("cannot write in {}: {why}", data.display()))
}
