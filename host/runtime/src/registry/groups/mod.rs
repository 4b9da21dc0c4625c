//! Making, changing and removing groups while the host runs. A change is stored first, and then
//! every host [follows](follow) it, this one included.

mod follow;
mod listing;
mod removal;
mod review;

use std::sync::Arc;

use farcall_wire::{Error, ErrorKind, Name, Place, Result, Target, text::nearest};
use tokio::sync::OwnedMutexGuard;

pub(crate) use self::review::Review;
use super::{Bindings, bindings::NameLocks, unbinder::Unbinder};
use crate::{
    base::GroupName,
    service::Loader,
    store::with_reserve,
    tenant::{
        Tenants,
        groups::{Group, Known, State, Stored},
    },
};

/// Names that are compared with a misspelt one.
const MAX_SUGGESTIONS: usize = 256;

pub(crate) struct GroupKeeper {
    bindings: Arc<Bindings>,
    unbinder: Arc<Unbinder>,
    tenants: Arc<Tenants>,
    loader: Arc<Loader>,
    /// A lock for each group that this host is changing.
    locks: NameLocks,
    /// Held so that an older read never replaces a newer one.
    refreshing: tokio::sync::Mutex<()>,
}

impl GroupKeeper {
    pub(super) fn new(
        bindings: Arc<Bindings>,
        unbinder: Arc<Unbinder>,
        tenants: Arc<Tenants>,
        loader: Arc<Loader>,
    ) -> Arc<Self> {
        let (locks, refreshing) = Default::default();
        Arc::new(Self { bindings, unbinder, tenants, loader, locks, refreshing })
    }

    /// Stores a group's settings in place of any that it had. With `enforce`, the services that are
    /// over them are stopped in the same commit.
    pub(crate) async fn set(
        self: &Arc<Self>,
        name: &GroupName,
        settings: Group,
        enforce: bool,
    ) -> Result<Review> {
        let (_lock, known) = self.lock(name).await?;
        check_not_configured(name, &known)?;
        if known.state() == State::Removing {
            known.check_not_removed(name)?;
        }
        let mut review = self.review(name, &settings, &known, enforce).await?;
        review.is_new = known.stored.settings.is_none();
        review.warnings = self.warnings(&settings, &known).await?;
        let state =
            if known.state() == State::Suspended { State::Suspended } else { State::Active };
        let (settings, stopped) = (Some(Arc::new(settings)), review.stopped());
        let stored = Stored { settings, state, is_purging: false, stopped };
        self.store(name, &known, stored).await?;
        self.log_stops(name, &known, &review);
        Ok(review)
    }

    /// Holds a group's services against the settings that it has. With `enforce`, those that are over
    /// them are stopped. In any case, those that no longer are may run again.
    pub(crate) async fn recheck(
        self: &Arc<Self>,
        name: &GroupName,
        enforce: bool,
    ) -> Result<Review> {
        let (_lock, known) = self.lock(name).await?;
        self.check_exists(name, &known).await?;
        let review = self.review(name, known.settings(), &known, enforce).await?;
        self.store(name, &known, Stored { stopped: review.stopped(), ..known.stored.clone() })
            .await?;
        self.log_stops(name, &known, &review);
        Ok(review)
    }

    pub(crate) async fn set_suspended(
        self: &Arc<Self>,
        name: &GroupName,
        is_suspended: bool,
    ) -> Result<()> {
        check_not_default(name)?;
        let (_lock, known) = self.lock(name).await?;
        self.check_exists(name, &known).await?;
        known.check_not_removed(name)?;
        let state = if is_suspended { State::Suspended } else { State::Active };
        with_reserve(self.store(name, &known, Stored { state, ..known.stored.clone() })).await
    }

    /// Takes the lock that is held for the whole of a change, and reads the group as it is now.
    async fn lock(self: &Arc<Self>, name: &GroupName) -> Result<(OwnedMutexGuard<()>, Arc<Known>)> {
        let lock = self.locks.lock(&name.parse::<Name>()?).await;
        self.refresh(name).await?;
        let known = self.tenants.groups.known(name);
        // Such a name may be in use from before, and must then still be of use.
        if (name.contains("..") || **name == *".") && !self.exists(name, &known).await? {
            return Err(ErrorKind::TypeMismatch
                .error(format!("{:?} cannot be a group's name, since it reads as a path", &**name))
                .with_help(
                    "use letters, digits, dashes and underscores, with single dots between them",
                ));
        }
        Ok((lock, known))
    }

    /// Replaces the row that `known` has, unless another host has changed it.
    async fn store(
        self: &Arc<Self>,
        name: &GroupName,
        known: &Known,
        stored: Stored,
    ) -> Result<()> {
        if stored != known.stored {
            self.bindings.commit_if(vec![known.unchanged(name)], vec![stored.write(name)]).await?;
        }
        self.refresh(name).await
    }

    async fn warnings(&self, settings: &Group, known: &Known) -> Result<Vec<String>> {
        let takeover = "it takes over the state and secrets that were kept when it was removed";
        let mut warnings =
            Vec::from_iter((known.state() == State::Removed).then(|| takeover.to_owned()));
        for (import, target) in &settings.links {
            if let Target { address: None, place: Place::Name(name), .. } = target.parse()?
                && self.bindings.entry(&name).await?.is_none()
            {
                warnings.push(format!(
                    "{import} is linked to `{name}`, and nothing is bound to that yet"
                ));
            }
        }
        Ok(warnings)
    }

    async fn check_exists(&self, name: &GroupName, known: &Known) -> Result<()> {
        if known.state() == State::Removed {
            let removed = known.check_not_removed(name).err();
            let help = removed.as_ref().and_then(Error::help).unwrap_or_default();
            return Err(ErrorKind::NotBound
                .error(format!("group `{name}` has been removed"))
                .with_help(help));
        }
        if self.exists(name, known).await? {
            return Ok(());
        }
        let others = self.tenants.groups.page(None, MAX_SUGGESTIONS);
        let help = match nearest(name, others.iter().map(|(other, _)| &**other)) {
            Some(other) => format!("did you mean `{other}`?"),
            None => "`farcall group list` shows the groups".to_owned(),
        };
        Err(ErrorKind::NotBound.error(format!("there is no group `{name}`")).with_help(help))
    }
}

fn check_not_configured(name: &GroupName, known: &Known) -> Result<()> {
    if known.configured.is_none() {
        return Ok(());
    }
    Err(ErrorKind::Denied
        .error(format!(
            "group `{name}` is set by the host's config file, or by the program that embeds it"
        ))
        .with_help(format!(
            "change [group.{}] there, or take it out, and send the host SIGHUP",
            name.toml_key()
        )))
}

fn check_not_default(name: &GroupName) -> Result<()> {
    if !name.is_default() {
        return Ok(());
    }
    Err(ErrorKind::Denied
        .error("the group `default` is the operator's own, and is never suspended or removed")
        .with_help("unbind its services one by one"))
}
