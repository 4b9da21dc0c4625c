//! The bounds on what a guest can make the host hold through WASI 0.3.

use std::{
    pin::Pin,
    task::{Context, Poll},
};

use tokio::sync::oneshot;
use wasmtime::{
    AsContextMut as _, Result, StoreContextMut,
    component::{FutureConsumer, FutureReader, Lift, Linker, Lower, Source},
};
use wasmtime_wasi_http::p3::bindings::http::types::{HostRequest as _, Method, Scheme};

use super::{MAX_RANDOM_BYTES, MAX_WORD, random_bytes};
use crate::sandbox::capability::{HasCapabilities, reopen_concurrent};

pub(super) fn link<T: HasCapabilities>(linker: &mut Linker<T>) -> Result<()> {
    for (interface, function) in [
        ("wasi:random/random", "get-random-bytes"),
        ("wasi:random/insecure", "get-insecure-random-bytes"),
    ] {
        // Here a host may give fewer bytes than were asked for.
        reopen_concurrent(linker, interface)?.func_wrap(function, |_, (most,): (u64,)| {
            Ok((random_bytes(most.min(MAX_RANDOM_BYTES))?,))
        })?;
    }
    let mut http = reopen_concurrent(linker, "wasi:http/types")?;
    bounded!(http, "[method]request.set-method",
        set_method(method: Method), Method::Other(word) => word)?;
    bounded!(http, "[method]request.set-scheme",
        set_scheme(scheme: Option<Scheme>), Some(Scheme::Other(word)) => word)?;
    bounded!(http, "[method]request.set-authority",
        set_authority(authority: Option<String>), Some(word) => word)
}

/// A future with the value of `done`. `held` is kept until that is known, whatever the guest drops.
/// wasmtime resolves such a future when its stream closes, which is the only sign of that.
pub(in crate::sandbox::capability) fn hold_until<T, Value: Lift + Lower + 'static>(
    mut store: StoreContextMut<'_, T>,
    done: FutureReader<Value>,
    held: impl Send + Unpin + 'static,
) -> Result<FutureReader<Value>> {
    let (sender, value) = oneshot::channel();
    done.pipe(store.as_context_mut(), Holder(Some((sender, held))))?;
    FutureReader::new(store, value)
}

struct Holder<Value, Held>(Option<(oneshot::Sender<Value>, Held)>);

impl<T, Value: Lift + 'static, Held: Send + Unpin + 'static> FutureConsumer<T>
    for Holder<Value, Held>
{
    type Item = Value;

    fn poll_consume(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
        store: StoreContextMut<'_, T>,
        mut source: Source<'_, Value>,
        _: bool,
    ) -> Poll<Result<()>> {
        let mut value = None;
        source.read(store, &mut value)?;
        self.0.take().zip(value).map(|((sender, _held), value)| sender.send(value));
        Poll::Ready(Ok(()))
    }
}
