//! The process's engines, and the clock that makes running guests yield. A thread advances
//! wasmtime's epoch each millisecond while a guest runs, and rests otherwise.

use std::{
    sync::{
        LazyLock, OnceLock,
        atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    },
    thread,
    thread::Thread,
    time::Duration,
};

use wasmtime::{Config, Engine, WasmBacktraceDetails};

use super::slots;

const TICK: Duration = Duration::from_millis(1);
/// Ticks without a call before the clock stops, so that an idle host uses no CPU.
const TICKS_BEFORE_REST: u32 = 100;

/// The ordinary engine. It maps an instance's memory when the instance starts, so any guest fits.
pub(super) static ENGINE: LazyLock<Engine> = LazyLock::new(|| new(false));

/// The engine for components with async functions, streams or futures, once there is one.
static CONCURRENT: OnceLock<Engine> = OnceLock::new();

/// The engine for a component that [is concurrent](farcall_bindgen::World::is_concurrent), or is not.
pub(super) fn get(is_concurrent: bool) -> &'static Engine {
    if is_concurrent { CONCURRENT.get_or_init(|| new(true)) } else { &ENGINE }
}

fn new(is_concurrent: bool) -> Engine {
    Engine::new(&config(is_concurrent)).expect("the engine's settings are fixed, and valid")
}

pub(super) fn config(is_concurrent: bool) -> Config {
    let mut config = Config::new();
    config
        .epoch_interruption(true)
        // It makes every call dearer, and plain functions do not need it.
        .concurrency_support(is_concurrent)
        .wasm_component_model_async(is_concurrent)
        .wasm_backtrace_details(WasmBacktraceDetails::Disable)
        // Both serve only debuggers, and make large code slower to load. Windows needs the second.
        .generate_address_map(false)
        .native_unwind_info(cfg!(windows))
        .max_wasm_stack(1 << 20)
        // An import runs on its caller's stack, and may enter another guest from there.
        .async_stack_size(4 << 20);
    config
}

/// The calls that are running in its low half, and a count of all calls in its high half.
static CALLS: AtomicU64 = AtomicU64::new(0);
static RESTING: AtomicBool = AtomicBool::new(true);

static CLOCK: LazyLock<Thread> = LazyLock::new(|| {
    let clock = thread::Builder::new().name("farcall-clock".to_owned()).spawn(tick);
    clock.expect("a thread can be started").thread().clone()
});

/// Keeps the clock going while a guest runs.
pub(super) struct Ticking(());

impl Ticking {
    pub(super) fn start() -> Self {
        CALLS.fetch_add(1 << 32 | 1, SeqCst);
        if RESTING.load(SeqCst) {
            CLOCK.unpark();
        }
        Self(())
    }
}

impl Drop for Ticking {
    fn drop(&mut self) {
        CALLS.fetch_sub(1, SeqCst);
    }
}

fn tick() {
    loop {
        RESTING.store(false, SeqCst);
        let calls = CALLS.load(SeqCst);
        for _ in 0..TICKS_BEFORE_REST {
            thread::sleep(TICK);
            ENGINE.increment_epoch();
            CONCURRENT.get().into_iter().for_each(Engine::increment_epoch);
            slots::tick();
        }
        if CALLS.load(SeqCst) == calls {
            // Set first: a guest that starts after the check below sees it, and wakes the clock.
            RESTING.store(true, SeqCst);
            if CALLS.load(SeqCst) as u32 == 0 {
                thread::park();
            }
        }
    }
}
