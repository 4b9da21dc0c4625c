//! Exported resources, with handles in every position and a count of those that are alive.

use std::cell::Cell;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use exports::test::counters::counters::{
    self, Counter, CounterBorrow, Ending, GuestCounter, GuestFuse, GuestNote, Labelled,
};
use exports::test::counters::tools;

farcall_guest::service!(Counters);

struct Counters;

impl counters::Guest for Counters {
    type Counter = Count;
    type Note = Note;
    type Fuse = Fuse;

    fn sum(counters: Vec<CounterBorrow<'_>>) -> u32 {
        counters.iter().map(value).fold(0, u32::wrapping_add)
    }

    fn consume(counter: Counter) -> u32 {
        counter.get::<Count>().get()
    }

    fn consume_all(counters: Vec<Counter>) -> u32 {
        counters.into_iter().map(Self::consume).fold(0, u32::wrapping_add)
    }

    fn merge(target: CounterBorrow<'_>, source: Counter) -> u32 {
        target.get::<Count>().add(Self::consume(source))
    }

    fn many(starts: Vec<u32>) -> Vec<Counter> {
        starts.into_iter().map(counter).collect()
    }

    fn maybe(start: Option<u32>) -> Option<Counter> {
        start.map(counter)
    }

    fn peek(counter: Option<CounterBorrow<'_>>) -> Option<u32> {
        counter.as_ref().map(value)
    }

    fn label(label: String, counter: Counter) -> Labelled {
        Labelled { label, counter }
    }

    fn unlabel(entry: Labelled) -> String {
        format!("{}={}", entry.label, Self::consume(entry.counter))
    }

    fn live() -> u32 {
        LIVE.load(Relaxed)
    }

    // A test looks for this frame in a backtrace.
    #[inline(never)]
    fn crash() {
        panic!("asked to crash");
    }
}

impl tools::Guest for Counters {
    fn double(original: CounterBorrow<'_>) -> Counter {
        counter(value(&original).wrapping_mul(2))
    }

    fn reset(tally: CounterBorrow<'_>) {
        tally.get::<Count>().value.set(0);
    }
}

struct Count {
    value: Cell<u32>,
    _alive: Alive,
}

impl Count {
    fn add(&self, amount: u32) -> u32 {
        self.value.update(|value| value.wrapping_add(amount));
        self.value.get()
    }
}

impl GuestCounter for Count {
    fn new(start: u32) -> Self {
        Self { value: Cell::new(start), _alive: Alive::new() }
    }

    fn increment(&self) -> u32 {
        self.add(1)
    }

    fn get(&self) -> u32 {
        self.value.get()
    }

    fn zero() -> Counter {
        counter(0)
    }
}

struct Note {
    text: String,
    _alive: Alive,
}

impl GuestNote for Note {
    fn new(text: String) -> Self {
        Self { text, _alive: Alive::new() }
    }

    fn text(&self) -> String {
        self.text.clone()
    }
}

struct Fuse {
    ending: Ending,
    _alive: Alive,
}

impl GuestFuse for Fuse {
    fn new(ending: Ending) -> Self {
        Self { ending, _alive: Alive::new() }
    }
}

impl Drop for Fuse {
    fn drop(&mut self) {
        match self.ending {
            Ending::Quiet => {}
            Ending::Trap => panic!("the fuse blew"),
            Ending::Spin => loop {
                std::hint::spin_loop();
            },
        }
    }
}

static LIVE: AtomicU32 = AtomicU32::new(0);

/// Counts its owner in [`LIVE`].
struct Alive;

impl Alive {
    fn new() -> Self {
        LIVE.fetch_add(1, Relaxed);
        Self
    }
}

impl Drop for Alive {
    fn drop(&mut self) {
        LIVE.fetch_sub(1, Relaxed);
    }
}

fn counter(start: u32) -> Counter {
    Counter::new(Count::new(start))
}

fn value(counter: &CounterBorrow<'_>) -> u32 {
    counter.get::<Count>().get()
}
