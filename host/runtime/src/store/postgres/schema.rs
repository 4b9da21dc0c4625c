//! The tables, in the schema `farcall_NAME`. This is a data format: every later version must read it.
//!
//! An index takes no entry of more than 2,704 bytes, and a key may be longer. So a key is stored as a
//! `head` and a `tail`, which is nearly always empty, and the index has the tail's `hash`.

use farcall_client::hosting::random_id;
use farcall_wire::{Digest, Error, ErrorKind, Result};
use tokio_postgres::{Row, types::FromSql};

use super::{
    Postgres,
    connection::{Connection, TIMEOUT},
};

const HEAD: usize = 2000;
/// The schema's format is the number of these that have been applied.
const MIGRATIONS: [&str; 1] = ["
    CREATE TABLE meta (id text NOT NULL, format integer NOT NULL);
    CREATE TABLE shards (shard integer PRIMARY KEY, epoch bigint NOT NULL) WITH (fillfactor = 50);
    CREATE TABLE rows (
        head bytea, hash bytea, tail bytea NOT NULL, value bytea NOT NULL, revision bigint NOT NULL,
        PRIMARY KEY (head, hash)
    ) WITH (fillfactor = 80);
    CREATE SEQUENCE revisions;
    INSERT INTO meta VALUES ('', 0);"];

/// A key as the columns have it.
pub(super) struct Key<'a> {
    pub head: &'a [u8],
    pub hash: Vec<u8>,
    pub tail: &'a [u8],
}

impl<'a> Key<'a> {
    pub fn of(key: &'a [u8]) -> Self {
        let (head, tail) = key.split_at(key.len().min(HEAD));
        let hash = if tail.is_empty() { Vec::new() } else { Digest::of(tail).as_bytes().to_vec() };
        Self { head, hash, tail }
    }
}

impl Postgres {
    /// Makes the schema for a new cluster, and returns its id. Gives `None` if a cluster has used it.
    pub(crate) async fn create(&self) -> Result<Option<String>> {
        let (mut connection, found) = self.lock_schema().await?;
        let id = found.as_ref().map_or_else(|| random_id().to_string(), |(id, _)| id.clone());
        if found.is_none() {
            // A user who may not make schemas can be given one.
            let (schema, sql) = (&self.server().schema, "SELECT to_regnamespace($1) IS NULL");
            if only(&connection.query(sql, &[schema], TIMEOUT).await?, 0)? {
                connection.run(&format!("CREATE SCHEMA {schema}"), TIMEOUT).await?;
            }
        }
        migrate(&mut connection, &id, found.map_or(0, |(_, format)| format)).await?;
        let sql = "SELECT EXISTS (SELECT FROM shards) OR EXISTS (SELECT FROM rows)";
        let is_used: bool = only(&connection.query(sql, &[], TIMEOUT).await?, 0)?;
        connection.end("COMMIT", TIMEOUT).await?;
        Ok((!is_used).then_some(id))
    }

    /// Brings the schema up to date, if it has this `id`. From now on no other is used.
    pub(crate) async fn attach(&self, id: &str) -> Result<()> {
        let (mut connection, found) = self.lock_schema().await?;
        let found = found.filter(|(own, _)| own == id);
        migrate(&mut connection, id, found.ok_or_else(|| self.server().foreign())?.1).await?;
        connection.end("COMMIT", TIMEOUT).await?;
        _ = self.server().id.set(id.to_owned());
        self.shared.connections.close_idle(true);
        Ok(())
    }

    /// The refusal of a new cluster that [`create`](Self::create) gave no id.
    pub(crate) fn used_by_another(&self) -> Error {
        let (schema, place) = (&self.server().schema, self.place());
        ErrorKind::Storage
            .error(format!("the schema {schema} at {place} holds the state of a cluster that this etcd does not know"))
            .with_help("check --cluster; for a new cluster, choose another --cluster-name or database, or drop that schema")
    }

    /// Starts a transaction that other hosts' changes of the schema wait for, and reads its id and format.
    async fn lock_schema(&self) -> Result<(Connection, Option<(String, usize)>)> {
        let mut connection = self.shared.connections.get().await?;
        connection.begin("BEGIN; SELECT pg_advisory_xact_lock(hashtext('farcall'), 0)").await?;
        // The catalog is read itself, since a session's cache of it may be from before the lock.
        let sql =
            "SELECT EXISTS (SELECT FROM pg_class JOIN pg_namespace AS n ON n.oid = relnamespace
            WHERE relname = 'meta' AND '\"' || nspname || '\"' = $1)";
        if !only::<bool>(&connection.query(sql, &[&self.server().schema], TIMEOUT).await?, 0)? {
            return Ok((connection, None));
        }
        let sql = format!("SELECT id, format FROM {}.meta", self.server().schema);
        let meta = connection.query(&sql, &[], TIMEOUT).await?;
        Ok((connection, Some((only(&meta, 0)?, only::<i32>(&meta, 1)? as usize))))
    }
}

async fn migrate(connection: &mut Connection, id: &str, format: usize) -> Result<()> {
    let due = MIGRATIONS.get(format..).ok_or_else(|| {
        ErrorKind::Storage
            .error(format!("the state in PostgreSQL has format {format}, of a later farcall"))
            .with_help("upgrade this host")
    })?;
    if !due.is_empty() {
        connection.run(&due.concat(), TIMEOUT).await?;
        let (sql, latest) = ("UPDATE meta SET id = $1, format = $2", MIGRATIONS.len() as i32);
        connection.query(sql, &[&id, &latest], TIMEOUT).await?;
    }
    Ok(())
}

pub(super) fn column<'a, T: FromSql<'a>>(row: &'a Row, at: usize) -> Result<T> {
    row.try_get(at).map_err(|why| damaged(&why.to_string()))
}

/// A column of an answer that has one row.
pub(super) fn only<'a, T: FromSql<'a>>(rows: &'a [Row], at: usize) -> Result<T> {
    column(rows.first().ok_or_else(|| damaged("a row is missing"))?, at)
}

fn damaged(why: &str) -> Error {
    ErrorKind::Storage
        .error(format!("the tables in PostgreSQL are not as farcall made them: {why}"))
}
