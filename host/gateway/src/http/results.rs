//! Results as JSON. Their objects are held for the caller, and their text is charged until it is sent.

use farcall_client::{Caller, Payload, Reference, hosting::json};
use farcall_wire::{
    Address, ErrorKind, Result, Type,
    protocol::{Budget, ResultCharge},
};

use super::{
    HttpContext,
    body::{Buffer, MAX_BODY},
    leases::Holder,
};
use crate::threads::Turn;

/// Longer JSON is converted on a blocking thread, so that it delays no other call.
pub(super) const MAX_INLINE: usize = 256 << 10;

/// Whom a result is written for, and the budget of the group that gave it.
pub(super) struct Recipient<'a> {
    pub(super) door: &'a HttpContext,
    pub(super) caller: &'a Caller,
    pub(super) group: Option<&'a Budget>,
}

impl Recipient<'_> {
    pub(super) fn check_room_for_objects(&self) -> Result<()> {
        self.door.leases.lock().check_room(self.holder())
    }

    pub(super) fn hold(&self, objects: &[Reference]) {
        if !objects.is_empty() {
            self.door.leases.lock().insert(self.holder(), objects, std::time::Instant::now());
        }
    }

    pub(super) async fn result(&self, ty: Option<Type>, result: Payload) -> Result<Buffer> {
        self.hold(&result.references);
        let size = result.bytes.len();
        let write = move |text: &mut Buffer| {
            let url = &mut |index| result.reference(index).ok().map(Reference::to_string);
            json::write_result(&result.bytes, ty.as_ref(), url, &mut *text)?;
            _ = text.push(b"\n");
            Ok(())
        };
        self.convert(size, write).await
    }

    /// Runs `write`, which turns `size` bytes into text, where it delays nobody.
    pub(super) async fn convert(
        &self,
        size: usize,
        write: impl Fn(&mut Buffer) -> Result<()> + Send + 'static,
    ) -> Result<Buffer> {
        let buffer = |limit| Buffer::for_result(&self.door.budget, self.group.cloned(), limit);
        // A few bytes can stand for much JSON, so only trying tells whether a result is small.
        if size <= MAX_INLINE {
            let mut text = buffer(MAX_INLINE);
            if write(&mut text).is_ok() {
                return Ok(text);
            }
        }
        let written = async move {
            let (turn, mut text) = (self.turn(size).await?, buffer(MAX_BODY));
            turn.run(move || write(&mut text).map(|()| text)).await
        };
        Box::pin(written).await.map_err(|why| {
            let kind = if why.kind() == ErrorKind::Limit { why.kind() } else { ErrorKind::Trap };
            kind.error("the call ran, and its result cannot be sent").with_cause(why)
        })
    }

    /// A result's own `size` is charged while it waits, and its JSON from then on.
    async fn turn(&self, size: usize) -> Result<Turn> {
        let mut waiting = ResultCharge::open(&self.door.budget, self.group);
        if !waiting.cover(size) {
            return Err(ErrorKind::Limit
                .error("the port, or the `messages` budget of the service's group, is full")
                .with_help("read results as they come, and ask for fewer large ones at once"));
        }
        Ok(Turn::of(self.group).await)
    }

    fn holder(&self) -> Holder<'_> {
        let peer = self.caller.address().and_then(Address::host_and_port);
        let tenant = self.group.filter(|group| group.is_bounded()).map(Budget::id);
        Holder { peer: peer.map_or("", |(host, _)| host), tenant }
    }
}
