//! Converts a call's values between two versions of its function, by the rules of `change.rs`.
//!
//! A plan is made once for each pair of signatures. It moves encoded values and checks only their
//! structure, so whoever takes its output validates that, as it does any other.

mod plan;
mod run;

use std::sync::{Arc, LazyLock, Mutex, PoisonError};

use self::plan::Step;
pub use self::run::Converted;
use crate::{Fingerprint, Function, Result, Signature, change::Direction};

/// When the signatures of the plans that are kept take this many bytes, all are forgotten.
const MAX_KEPT: usize = 1 << 20;
const KEPT_OVERHEAD: usize = 64;

/// How calls of one version of a function are served by another.
#[derive(Debug)]
pub struct Conversion {
    /// For the arguments, one after another.
    pub arguments: Plan,
    /// For the result.
    pub result: Plan,
}

/// How values of one type become values of another.
#[derive(Debug)]
pub struct Plan {
    /// `None` if the bytes stay as they are.
    step: Option<Step>,
    direction: Direction,
}

type Kept = foldhash::HashMap<[Fingerprint; 2], Arc<Conversion>>;

impl Conversion {
    /// The conversion, unless no call from `caller` could reach `callee`.
    pub fn between(caller: &Signature, callee: &Signature) -> Option<Arc<Self>> {
        static KEPT: LazyLock<Mutex<(Kept, usize)>> = LazyLock::new(Mutex::default);
        let kept = || KEPT.lock().unwrap_or_else(PoisonError::into_inner);
        let key = [*caller.fingerprint(), *callee.fingerprint()];
        if let Some(known) = kept().0.get(&key) {
            return Some(known.clone());
        }
        let made = Arc::new(Self::plan(&caller.to_function().ok()?, &callee.to_function().ok()?)?);
        let size = caller.as_bytes().len() + callee.as_bytes().len() + KEPT_OVERHEAD;
        let mut kept = kept();
        let forgotten = (kept.1 + size > MAX_KEPT).then(|| std::mem::take(&mut *kept));
        kept.0.insert(key, made.clone());
        kept.1 += size;
        drop((kept, forgotten));
        Some(made)
    }

    fn plan(caller: &Function, callee: &Function) -> Option<Self> {
        if (caller.interface(), caller.name()) != (callee.interface(), callee.name()) {
            return None;
        }
        let arguments = plan::fields(caller.params(), callee.params(), Direction::Argument)?;
        let result = plan::payload(callee.result(), caller.result(), Direction::Result)?;
        Some(Self {
            arguments: Plan::new(Some(arguments), Direction::Argument),
            result: Plan::new(result, Direction::Result),
        })
    }
}

impl Plan {
    fn new(step: Option<Step>, direction: Direction) -> Self {
        Self { step: step.filter(|step| !step.is_copy()), direction }
    }

    /// Converts `bytes` into at most `limit` bytes, or gives `None` if they need no change.
    pub fn apply(&self, bytes: &[u8], limit: usize) -> Result<Option<Converted>> {
        self.step.as_ref().map(|step| run::run(step, self.direction, bytes, limit)).transpose()
    }
}
