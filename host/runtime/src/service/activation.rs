//! Starting and stopping a service's instances other than by calling them.

use std::{
    sync::{Arc, atomic::Ordering::SeqCst},
    time::Duration,
};

use farcall_client::hosting::random_id;
use farcall_wire::{ErrorKind, Name, Result};

use super::{
    Service, Version,
    call_context::CallContext,
    handle::StopCause,
    instance::PooledInstance,
    pool::{Pool, StopScope},
};

const SETTLING_POLL: Duration = Duration::from_millis(2);

impl Service {
    /// Running calls finish on the old code, and queued ones run on the new.
    pub(crate) fn replace(self: &Arc<Self>, version: Arc<Version>) {
        self.message_limit.store(version.limits().message, SeqCst);
        self.rates.set(version.limits().rate);
        let _old = std::mem::replace(&mut *self.version.write(), version.clone());
        self.is_limited.store(version.spec.callers.is_some(), SeqCst);
        self.serve_with(&version);
    }

    /// As [`replace`](Self::replace), with its own descriptor, which is then loaded under its
    /// group's new settings.
    pub(crate) fn unload(self: &Arc<Self>) {
        let mut current = self.version.write();
        let version = Version::new(current.spec.clone());
        let _old = std::mem::replace(&mut *current, version.clone());
        drop(current);
        self.serve_with(&version);
    }

    fn serve_with(self: &Arc<Self>, version: &Arc<Version>) {
        self.pools().iter().for_each(|pool| pool.replace(version.clone()));
        self.activity.reset_backoff();
        self.schedule_restart();
    }

    /// Stops every instance once its running call ends, and does not wait for that.
    pub(crate) fn stop_instances(&self) {
        self.pools().iter().for_each(|pool| pool.stop_all(StopScope::All, StopCause::Suspended));
    }

    /// Running calls finish, and then their instances stop. All other calls get `no-such-object`.
    pub(crate) fn close(&self) {
        let version = self.version.write();
        self.closed.store(true, SeqCst);
        drop(version);
        self.pools().iter().for_each(|pool| pool.close());
    }

    /// Refuses the queued calls that no running call waits for.
    pub(crate) fn refuse_queued(&self) {
        self.pools().iter().for_each(|pool| pool.refuse_queued());
    }

    /// Drops the log that it wrote as `name`: now, and again when its stopping instances have written their last.
    pub(crate) fn forget_log(&self, name: &Name) {
        let (logbook, name) = (self.executor.tenants.logbook.clone(), name.clone());
        let (group, mut stopping) = (self.account.group.clone(), self.pools());
        stopping.retain(|pool| pool.is_stopping());
        logbook.forget(&name, &group);
        if !stopping.is_empty() {
            self.executor.runtime.spawn(async move {
                settled(stopping).await;
                logbook.forget(&name, &group);
            });
        }
    }

    /// Stops every instance, or that of `key`, once its running call ends. The next call starts
    /// another. Without `force`, none is stopped while a resource is held.
    pub(crate) async fn deactivate(self: &Arc<Self>, key: Option<&str>, force: bool) -> Result<()> {
        let pools = if key.is_some() { vec![self.pool_for(key)?] } else { self.pools() };
        let held: usize = pools.iter().map(|pool| pool.resources()).sum();
        if held > 0 && !force {
            return Err(ErrorKind::Denied
                .error(format!("callers hold {held} of the service's resources and streams, which stopping it would destroy"))
                .with_help("to stop it all the same, add --force"));
        }
        let scope = if force { StopScope::All } else { StopScope::Unleased };
        pools.iter().for_each(|pool| pool.stop_all(scope, StopCause::Operator));
        settled(pools).await;
        Ok(())
    }

    /// Waits until the instances that were told to stop have stopped.
    pub(crate) async fn settled(&self) {
        settled(self.pools()).await;
    }

    /// Starts `version` and throws it away with all that it wrote, to learn whether it can start.
    pub(crate) async fn dry_run(&self, version: &Arc<Version>) -> Result<()> {
        let key = self.keyed.lock().keys().next().map(|key| key.to_string()).unwrap_or_default();
        let trial = Service::new(self.executor.clone(), random_id(), version.clone());
        let pool = trial.pool_for(version.spec.is_keyed().then_some(&key))?;
        let turn = pool.join(None, &[])?.wait().await?;
        let (loaded, service) = (version.load(&self.executor.loader).await?.clone(), trial.clone());
        let start = Box::pin(async move {
            PooledInstance::start(&loaded, &CallContext::new(&service, &turn, None).dry_run())
                .await
                .map(drop)
        });
        trial.runner.run(false, start).await.map_err(|cause| {
            ErrorKind::Codebase
                .error("the new code cannot start, so the old keeps serving")
                .with_cause(cause)
        })
    }

    /// If the service is to be kept running, starts it: at once, or later if it keeps failing.
    pub(crate) fn schedule_restart(self: &Arc<Self>) {
        if !self.version().spec.restart || self.is_closed() || self.account.is_suspended() {
            return;
        }
        let Some(delay) = self.activity.plan_restart() else { return };
        let service = Arc::downgrade(self);
        self.executor.runtime.spawn(async move {
            tokio::time::sleep(delay).await;
            let Some(service) = service.upgrade() else { return };
            service.activity.begin_restart();
            if service.version().spec.restart
                && let Some(_owned) = service.acquire().await
            {
                service.runner.clone().run_in_background(service.start_instance()).await;
            }
        });
    }

    /// Starts an instance with no call for it, unless one is running.
    async fn start_instance(self: Arc<Self>) {
        let Ok(ticket) = self.pool.join_in_background(None) else { return };
        let Ok(mut turn) = ticket.wait().await else { return };
        turn.instance.take_if(|instance| instance.is_stale());
        if turn.instance.is_none() && !self.account.is_suspended() {
            let context = CallContext::new(&self, &turn, None);
            let started = async {
                PooledInstance::start(context.version.load(&self.executor.loader).await?, &context)
                    .await
            };
            turn.instance = started.await.map_err(|error| context.failed("to start", error)).ok();
        }
    }
}

pub(super) async fn settled(pools: Vec<Arc<Pool>>) {
    for pool in pools {
        while pool.is_stopping() {
            tokio::time::sleep(SETTLING_POLL).await;
        }
    }
}
