//! Counts the bytes that messages hold in memory, against nested limits.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

/// A number of bytes that may be held at once, within those of its parent.
#[derive(Clone, Debug)]
pub struct Budget(Arc<Account>);

#[derive(Debug)]
struct Account {
    used: AtomicUsize,
    limit: AtomicUsize,
    parent: Option<Budget>,
}

impl Budget {
    /// Makes a budget with no parent.
    pub fn new(limit: usize) -> Self {
        Self(Arc::new(Account { used: AtomicUsize::new(0), limit: limit.into(), parent: None }))
    }

    /// A budget whose charges count against this one too.
    pub fn share(&self, limit: usize) -> Self {
        Self(Arc::new(Account {
            used: AtomicUsize::new(0),
            limit: limit.into(),
            parent: Some(self.clone()),
        }))
    }

    /// The bytes held now.
    pub fn used(&self) -> usize {
        self.0.used.load(Relaxed)
    }

    /// The most that may be held.
    pub fn limit(&self) -> usize {
        self.0.limit.load(Relaxed)
    }

    /// Tells this budget and its clones from every other that is alive.
    pub fn id(&self) -> usize {
        Arc::as_ptr(&self.0).addr()
    }

    /// Whether it has a limit of its own.
    pub fn is_bounded(&self) -> bool {
        self.limit() < usize::MAX
    }

    /// Changes the limit for later charges.
    pub fn set_limit(&self, limit: usize) {
        self.0.limit.store(limit, Relaxed);
    }

    /// Opens an empty charge, which can grow.
    pub fn open(&self) -> Charge {
        Charge { budget: self.clone(), bytes: 0 }
    }

    /// A charge of `bytes`, if there is room.
    pub fn charge(&self, bytes: usize) -> Option<Charge> {
        let mut charge = self.open();
        charge.grow(bytes).then_some(charge)
    }

    fn take(&self, bytes: usize) -> bool {
        let (Account { used, parent, .. }, limit) = (&*self.0, self.limit());
        if used
            .fetch_update(Relaxed, Relaxed, |used| {
                used.checked_add(bytes).filter(|sum| *sum <= limit)
            })
            .is_err()
        {
            return false;
        }
        let granted = parent.as_ref().is_none_or(|parent| parent.take(bytes));
        if !granted {
            used.fetch_sub(bytes, Relaxed);
        }
        granted
    }

    fn overdraw(&self, bytes: usize) {
        self.0.used.fetch_add(bytes, Relaxed);
        if let Some(parent) = &self.0.parent {
            parent.overdraw(bytes);
        }
    }

    fn give_back(&self, bytes: usize) {
        self.0.used.fetch_sub(bytes, Relaxed);
        if let Some(parent) = &self.0.parent {
            parent.give_back(bytes);
        }
    }
}

/// Bytes taken from a [`Budget`], until this is dropped.
#[derive(Debug)]
pub struct Charge {
    budget: Budget,
    bytes: usize,
}

impl Charge {
    /// Takes `bytes` more, if there is room.
    #[must_use]
    pub fn grow(&mut self, bytes: usize) -> bool {
        let granted = self.budget.take(bytes);
        if granted {
            self.bytes += bytes;
        }
        granted
    }

    fn overdraw(&mut self, bytes: usize) {
        self.budget.overdraw(bytes);
        self.bytes += bytes;
    }

    /// The budget that it is taken from.
    pub fn budget(&self) -> &Budget {
        &self.budget
    }

    /// The size of the charge.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Gives back all but `bytes`.
    pub fn shrink_to(&mut self, bytes: usize) {
        let freed = self.bytes.saturating_sub(bytes);
        self.budget.give_back(freed);
        self.bytes -= freed;
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.shrink_to(0);
    }
}

/// A group whose messages take up to this much has room for a result, whatever others hold.
const ASSURED: usize = 128 << 20;

/// Room for a result until its caller has read it, taken from a door and from the service's group.
///
/// The call has run by now, so a refusal loses its result. That is why a group's last result may pass
/// its budget, and why a group that holds little is not refused by a door that others have filled.
#[derive(Debug)]
pub struct ResultCharge {
    door: Charge,
    group: Option<Charge>,
}

impl ResultCharge {
    /// Opens an empty charge. An object that is no service's has no `group`.
    pub fn open(door: &Budget, group: Option<&Budget>) -> Self {
        Self { door: door.open(), group: group.map(Budget::open) }
    }

    /// Makes the charge at least `bytes`, if there is room.
    #[must_use]
    pub fn cover(&mut self, bytes: usize) -> bool {
        let (own, more) = (self.door.bytes, bytes.saturating_sub(self.door.bytes));
        let Some(group) = &mut self.group else { return self.door.grow(more) };
        // Adding before looking keeps results that grow at once from all passing the budget.
        group.overdraw(more);
        let others = group.budget.used().saturating_sub(own + more);
        let mut granted = others == 0 || others < group.budget.limit();
        if granted && others + own + more <= ASSURED {
            self.door.overdraw(more);
        } else {
            granted = granted && self.door.grow(more);
        }
        if !granted {
            group.shrink_to(own);
        }
        granted
    }
}
