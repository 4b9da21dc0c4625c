//! One key's object of a `per-key` service.

use std::sync::Arc;

use farcall_wire::{Digest, ObjectId, Result};

use super::{Form, Reference};
use crate::hosting::prelude::*;
use crate::{BoxFuture, Call, Reply};

pub(crate) struct Keyed {
    pub(crate) service: Reference,
    pub(crate) key: String,
}

impl Reference {
    /// The object for `key`, of a service in `per-key` mode. Nothing is sent. Whoever is handed the
    /// result can reach the service's other keys too.
    pub fn key(&self, key: impl Into<String>) -> Reference {
        Self(Form::Keyed(Arc::new(Keyed { service: self.without_key().clone(), key: key.into() })))
    }

    pub(crate) fn with_key(self, key: Option<&String>) -> Reference {
        key.map_or(self.clone(), |key| self.key(key))
    }
}

impl Keyed {
    pub(super) fn id(&self) -> ObjectId {
        let hash = Digest::of(&[self.service.id().as_bytes(), self.key.as_bytes()].concat());
        ObjectId::from_bytes(std::array::from_fn(|at| hash.as_bytes()[at]))
    }

    pub(super) fn call(&self, mut call: Call) -> BoxFuture<'static, Result<Reply>> {
        // A key that is given later takes the place of one that was found by name.
        call.routing.key.get_or_insert_with(|| self.key.clone());
        self.service.clone().route(call)
    }
}
