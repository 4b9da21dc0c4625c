//! Stubs whose calls run nothing, and come back as parcels.

use std::sync::Arc;

use bytes::Bytes;
use farcall_wire::{Contract, Digest, Kind, Result};

use super::{Object, Parcel, Reference};
use crate::hosting::prelude::*;
use crate::{BoxFuture, Call, Payload, Reply, Stub};

struct Factory {
    urls: Vec<String>,
    digest: Digest,
    source: Option<Reference>,
}

impl Parcel {
    /// A stub for an interface of `component`. Calling a function of it that returns a resource runs
    /// nothing, and gives a parcel whose receiver gets the code from this process.
    ///
    /// ```
    /// farcall_client::bindgen!({ inline: "package acme:jobs;
    ///     interface pi { resource task; make: func(digits: u32) -> task; }" });
    ///
    /// # fn main() -> farcall_client::Result<()> { farcall_client::blocking::wait(async {
    /// # let component = Vec::new();
    /// let pi: Pi = farcall_client::Parcel::factory(component);
    /// assert_eq!(pi.make(1000).await?, pi.make(1000).await?);
    /// # Ok(()) }) }
    /// ```
    pub fn factory<S: Stub>(component: impl Into<Bytes>) -> S {
        let component = component.into();
        let (digest, source) = (Digest::of(&component), Some(Self::source_of(component)));
        Factory { urls: Vec::new(), digest, source }.into_stub()
    }

    /// As [`factory`](Self::factory), for code that the receiver fetches from one of `urls`.
    pub fn factory_at<S: Stub>(
        urls: impl IntoIterator<Item = impl Into<String>>,
        digest: Digest,
    ) -> S {
        let urls = urls.into_iter().map(Into::into).collect();
        Factory { urls, digest, source: None }.into_stub()
    }
}

impl Factory {
    fn into_stub<S: Stub>(self) -> S {
        S::from_reference_unchecked(Reference::export(self))
    }
}

impl Object for Factory {
    fn contract(&self) -> Arc<Contract> {
        Arc::new(Contract::new(Kind::default(), Vec::new(), "".into()))
    }

    fn call(&self, make: Call) -> BoxFuture<'_, Result<Reply>> {
        Box::pin(async move {
            let parcel = Parcel::pack(self.urls.clone(), self.digest, self.source.clone(), make);
            Ok(Payload::of(parcel.await?.into()).into())
        })
    }
}
