//! How many calls a caller may have unanswered. Replies and control frames need no credit, so a
//! receiver never has to stop reading.

/// Calls that may be unanswered on one connection.
pub const MAX_CALLS: usize = 4096;
/// The bound for calls that another call waits for. It is higher, so that a full window cannot
/// deadlock.
pub const MAX_NESTED_CALLS: usize = MAX_CALLS + 512;

/// Reads of streams that may be unanswered on one connection. They are counted apart, so that streams
/// that have nothing to say hold up no call.
pub const MAX_STREAM_READS: usize = 65_536;

const WINDOW: usize = 128 << 20;

/// The calls that one end has sent and not yet had answered.
#[derive(Debug, Default)]
pub struct Credit {
    calls: usize,
    bytes: usize,
}

impl Credit {
    /// Whether a call with a body of `size` may go now. Under half a window, any size may.
    pub fn allows(&self, size: usize, nested: bool) -> bool {
        if nested {
            return self.calls < MAX_NESTED_CALLS;
        }
        self.calls < MAX_CALLS && (self.bytes < WINDOW / 2 || self.bytes + size <= WINDOW)
    }

    /// Records that a call has been sent.
    pub fn spend(&mut self, size: usize) {
        self.calls += 1;
        self.bytes += size;
    }

    /// Records that a call's reply has come.
    pub fn refund(&mut self, size: usize) {
        self.calls -= 1;
        self.bytes -= size;
    }
}
