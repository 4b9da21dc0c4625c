//! The pool of connections, and what a failure on one means. No request waits without a bound.

use std::{
    sync::{Arc, OnceLock},
    time::{Duration, Instant, SystemTime},
};

use deadpool_postgres::{ClientWrapper, Hook, HookError, Manager, Object, Pool, PoolError};
use farcall_wire::{Error, ErrorKind, Result};
use parking_lot::Mutex;
use tokio::{
    sync::Notify,
    time::{sleep, timeout},
};
use tokio_postgres::{
    Row,
    error::{Severity, SqlState},
    types::ToSql,
};

use super::{PostgresOptions, options};
use crate::store::{uncertain, with_sources};

/// How long the server gets for a connection, or for a small request.
pub(super) const TIMEOUT: Duration = Duration::from_secs(4);
const MAX_CONNECTIONS: usize = 12;
const MAX_IDLE: Duration = Duration::from_secs(60);
const RETRY_DELAY: Duration = Duration::from_millis(50);

/// The planner must use the index even for a table that was small when a statement was prepared. The
/// timeouts free the locks of a host that is paused or cut off.
const SETTINGS: &str = "
    SET plan_cache_mode = force_generic_plan; SET jit = off;
    SET enable_seqscan = off; SET enable_bitmapscan = off; SET enable_sort = off;
    SET default_transaction_isolation = 'read committed';
    SET lock_timeout = '3s'; SET idle_in_transaction_session_timeout = '3s';
    SET tcp_keepalives_idle = 5; SET tcp_keepalives_interval = 2; SET tcp_keepalives_count = 3;
    SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'";

pub(super) type Params<'a> = &'a [&'a (dyn ToSql + Sync)];

pub(super) struct Connections {
    pool: Pool,
    pub server: Arc<Server>,
}

/// What is known of the server.
pub(super) struct Server {
    pub place: String,
    /// The quoted name of the cluster's schema.
    pub schema: String,
    /// The id that each new connection must find in the schema, once it is known.
    pub id: OnceLock<String>,
    started: Mutex<Option<SystemTime>>,
    /// A connection has reached a server that started at another time than the last.
    pub replaced: Notify,
    /// Why the last check failed. Requests then fail at once.
    pub away: Mutex<Option<Error>>,
    /// A write found no room, and none has been tried with success since.
    pub full: Mutex<Option<Error>>,
}

/// A connection. It goes back to the pool only if it is known to be idle.
pub(super) struct Connection {
    client: Option<Object>,
    server: Arc<Server>,
    is_waiting: bool,
    in_transaction: bool,
}

/// A failed request, and whether the server is known to have undone it.
pub(super) struct Failure {
    error: Error,
    is_undone: bool,
}

impl Connections {
    /// Dials nothing yet. It reads files, so it blocks.
    pub fn new(options: &PostgresOptions, cluster: &str) -> Result<Self> {
        let (config, tls) = options.resolve()?;
        let (place, schema) = (options::describe(&config), format!("\"farcall_{cluster}\""));
        let (id, started, replaced, away, full) = Default::default();
        let server = Arc::new(Server { place, schema, id, started, replaced, away, full });
        let known = server.clone();
        let set_up = Hook::async_fn(move |client, _| Box::pin(known.clone().set_up(client)));
        let pool = Pool::builder(Manager::new(config, tls)).max_size(MAX_CONNECTIONS);
        let pool = pool.post_create(set_up).build();
        Ok(Self { pool: pool.map_err(|why| server.silent(&why.to_string()))?, server })
    }

    pub async fn get(&self) -> Result<Connection> {
        let away = self.server.away.lock().clone();
        match away {
            Some(error) => Err(error),
            None => self.get_even_if_away().await,
        }
    }

    pub async fn get_even_if_away(&self) -> Result<Connection> {
        let (server, end) = (self.server.clone(), Instant::now() + TIMEOUT);
        let is_crowded =
            |why: &tokio_postgres::Error| why.code() == Some(&SqlState::TOO_MANY_CONNECTIONS);
        let client = loop {
            match timeout(TIMEOUT, self.pool.get()).await {
                Ok(Ok(client)) => break client,
                // A server that has no more connections to give leaves the host with those that it has.
                Ok(Err(PoolError::Backend(why)))
                    if is_crowded(&why) && self.pool.status().size > 0 && Instant::now() < end =>
                {
                    sleep(RETRY_DELAY).await
                }
                Ok(Err(
                    PoolError::Backend(why) | PoolError::PostCreateHook(HookError::Backend(why)),
                )) => return Err(server.explain(&why)),
                Ok(Err(PoolError::PostCreateHook(_))) => return Err(server.foreign()),
                Ok(Err(other)) => return Err(server.silent(&other.to_string())),
                Err(_) => return Err(server.silent(&format!("no connection in {TIMEOUT:?}"))),
            }
        };
        Ok(Connection { client: Some(client), server, is_waiting: false, in_transaction: false })
    }

    /// Closes the idle connections: `all`, or those that have long been unused.
    pub fn close_idle(&self, all: bool) {
        self.pool.retain(|_, metrics| !all && metrics.last_used() < MAX_IDLE);
    }
}

impl Server {
    async fn set_up(self: Arc<Self>, client: &mut ClientWrapper) -> Result<(), HookError> {
        let settings = format!("SET search_path = {}; {SETTINGS}", self.schema);
        client.batch_execute(&settings).await.map_err(HookError::Backend)?;
        let Some(id) = self.id.get() else { return Ok(()) };
        let query = "SELECT pg_postmaster_start_time() FROM meta WHERE id = $1";
        let started = match client.query_opt(query, &[id]).await {
            Ok(Some(row)) => row.try_get(0).map_err(HookError::Backend)?,
            Err(why) if why.code() != Some(&SqlState::UNDEFINED_TABLE) => {
                return Err(HookError::Backend(why));
            }
            _ => return Err(HookError::message("another database")),
        };
        if self.started.lock().replace(started).is_some_and(|before| before != started) {
            self.replaced.notify_one();
        }
        Ok(())
    }

    fn explain(&self, why: &tokio_postgres::Error) -> Error {
        let said =
            why.as_db_error().map_or_else(|| with_sources(why), |it| it.message().to_owned());
        let error = |what: &str, help: &str| {
            let message = format!("PostgreSQL at {} {what}: {said}", self.place);
            ErrorKind::Storage.error(message).with_help(help)
        };
        let says = |words: &[&str]| words.iter().any(|word| said.contains(word));
        match why.code().map_or("", SqlState::code) {
            "53100" => {
                let error = error("is full", "give it more room, or purge state");
                self.full.lock().insert(error).clone()
            }
            "53300" => {
                error("is out of connections", "raise its max_connections: a host uses up to 12")
            }
            code if code == "25006" || says(&["does not allow writes"]) => self.read_only(),
            code if code.starts_with("28") || says(&["password missing"]) => error(
                "refused the user",
                "check the user in --state, the password in FARCALL_STATE_PASSWORD or --state-password-file, and pg_hba.conf",
            ),
            "3D000" | "42501" => error("refused", "make the database, with the user as its owner"),
            "" if says(&["certificate"]) => error(
                "is not trusted",
                "trust its authority with --state-ca, and use a name that its certificate holds",
            ),
            "" if says(&["does not support TLS"]) => {
                error("has no TLS", "turn that on, or on a private network add ?sslmode=disable")
            }
            code if code.is_empty() || code.starts_with("57P") => self.silent(&said),
            _ => error("refused", "see its log"),
        }
    }

    fn silent(&self, why: &str) -> Error {
        ErrorKind::Storage
            .error(format!("PostgreSQL at {} is not answering: {why}", self.place))
            .with_help("check that it runs, and that the host can reach it")
    }

    pub fn read_only(&self) -> Error {
        ErrorKind::Storage
            .error(format!("PostgreSQL at {} is read-only", self.place))
            .with_help("let it take writes, or list the primary in --state too")
    }

    pub fn foreign(&self) -> Error {
        ErrorKind::Storage
            .error(format!("the database at {} does not hold this cluster's state", self.place))
            .with_help("give every host the --state that the cluster was founded with")
    }
}

impl Connection {
    pub async fn query(
        &mut self,
        sql: &str,
        params: Params<'_>,
        within: Duration,
    ) -> Result<Vec<Row>, Failure> {
        let client = self.client.as_ref().expect("it is taken only on drop");
        let sent = async { client.query(&client.prepare_cached(sql).await?, params).await };
        self.is_waiting = true;
        let answer = timeout(within, sent).await;
        self.finish(answer.ok(), within)
    }

    /// Runs statements that take no parameters.
    pub async fn run(&mut self, sql: &str, within: Duration) -> Result<(), Failure> {
        let client = self.client.as_ref().expect("it is taken only on drop");
        self.is_waiting = true;
        let answer = timeout(within, client.batch_execute(sql)).await;
        self.finish(answer.ok(), within)
    }

    /// Runs `sql`, which starts a transaction. Unless that is [ended](Self::end), it goes with the connection.
    pub async fn begin(&mut self, sql: &str) -> Result<(), Failure> {
        self.in_transaction = true;
        self.run(sql, TIMEOUT).await
    }

    pub async fn end(mut self, sql: &str, within: Duration) -> Result<(), Failure> {
        self.run(sql, within).await.map(|()| self.in_transaction = false)
    }

    fn finish<T>(
        &mut self,
        answer: Option<Result<T, tokio_postgres::Error>>,
        within: Duration,
    ) -> Result<T, Failure> {
        let silent = || self.server.silent(&format!("no answer in {within:?}"));
        let answer = answer.ok_or_else(|| Failure { error: silent(), is_undone: false })?;
        let outcome = answer.map_err(|why| {
            // A server that ends the session may have committed first.
            let severity = why.as_db_error().and_then(|it| it.parsed_severity());
            Failure {
                error: self.server.explain(&why),
                is_undone: severity == Some(Severity::Error),
            }
        });
        self.is_waiting = outcome.as_ref().is_err_and(|failure| !failure.is_undone);
        outcome
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        if self.is_waiting || self.in_transaction {
            drop(self.client.take().map(Object::take));
        }
    }
}

impl Failure {
    /// The error for a request that commits.
    pub fn of_commit(self) -> Error {
        if self.is_undone { self.error } else { uncertain("PostgreSQL", self.error) }
    }
}

/// The error for a request that commits nothing.
impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        failure.error
    }
}
