use std::sync::Mutex;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::{Duration, UNIX_EPOCH};

use farcall_guest::{alarms, state::Bucket};

use crate::Waker;
use crate::exports::farcall::alarms::handler;
use crate::exports::test::waker::waker::{Act, Guest, Plan};

static TICKS: AtomicU32 = AtomicU32::new(0);
static DELAYS: Mutex<Vec<u64>> = Mutex::new(Vec::new());

impl Guest for Waker {
    fn set(name: String, after: u64, plan: Option<Plan>) {
        bucket("asked").set(&name, &()).unwrap();
        set(&name, after, plan.map_or([Act::Note as u8, 0], |it| [it.act as u8, it.count]));
    }

    fn set_and_trap(name: String) {
        Self::set(name, 0, None);
        panic!("as asked");
    }

    fn fill(first: u32, count: u32, after: u64) {
        (first..first + count).for_each(|name| set(&name.to_string(), after, [Act::Note as u8, 0]));
    }

    fn cancel(name: String) -> bool {
        alarms::cancel(&name)
    }

    fn due(name: String) -> Option<u64> {
        alarms::due(&name).map(|time| time.duration_since(UNIX_EPOCH).unwrap().as_millis() as u64)
    }

    fn asked() -> Vec<String> {
        bucket("asked").names().unwrap()
    }

    fn rung() -> Vec<(String, Vec<u32>)> {
        let rung = bucket("rung");
        let attempts = |name: String| (name.clone(), rung.get(&name).unwrap().unwrap());
        rung.names().unwrap().into_iter().map(attempts).collect()
    }

    fn delays() -> Vec<u64> {
        DELAYS.lock().unwrap().clone()
    }

    fn tick(pause: u32, fail: Option<String>) -> Result<u32, String> {
        wasip2::clocks::monotonic_clock::subscribe_duration(u64::from(pause) * 1_000_000).block();
        let count = TICKS.fetch_add(1, Relaxed) + 1;
        fail.map_or(Ok(count), Err)
    }

    fn ticks() -> u32 {
        TICKS.load(Relaxed)
    }
}

impl handler::Guest for Waker {
    fn ring(name: String, payload: Vec<u8>, attempt: u32) -> Result<(), String> {
        let (&[act, count], due) = payload.split_first_chunk().unwrap();
        DELAYS
            .lock()
            .unwrap()
            .push(now().saturating_sub(u64::from_le_bytes(due.try_into().unwrap())));
        assert!(alarms::due(&name).is_none(), "an alarm that rings is gone");
        bucket("rung").update(&name, |attempts: &mut Vec<u32>| attempts.push(attempt))?;
        let fails = attempt <= count.into();
        assert!(!(act == Act::Trap as u8 && fails), "as planned");
        if act == Act::Repeat as u8 && count > 0 {
            set(&name, 0, [act, count - 1]);
        }
        if act == Act::Decline as u8 && fails { Err("not yet".into()) } else { Ok(()) }
    }
}

fn set(name: &str, after: u64, plan: [u8; 2]) {
    let due = now().saturating_add(after.saturating_mul(1000));
    alarms::set(name, Duration::from_millis(after), &[&plan[..], &due.to_le_bytes()].concat());
}

/// Microseconds since 1970. The standard library has no clock on the bare target, so WASI is asked.
fn now() -> u64 {
    let time = wasip2::clocks::wall_clock::now();
    time.seconds * 1_000_000 + u64::from(time.nanoseconds / 1000)
}

fn bucket(name: &str) -> Bucket {
    Bucket::open(name).unwrap()
}
