//! `wasi:clocks/timezone`. A guest's zone is the `TZ` of its policy's `env`, and never the host's.
//! The zones are built in, so a group's process needs no file for them.

use jiff::{Timestamp, tz::TimeZone};
use wasmtime::component::{ComponentType, Linker, Lower};
use wasmtime_wasi::p2::bindings::clocks::wall_clock::Datetime;

use super::{HasCapabilities, reopen};
use crate::policy::Policy;

#[derive(ComponentType, Lower)]
#[component(record)]
struct Display {
    #[component(name = "utc-offset")]
    utc_offset: i32,
    name: String,
    #[component(name = "in-daylight-saving-time")]
    in_daylight_saving_time: bool,
}

pub(super) fn link<T: HasCapabilities>(linker: &mut Linker<T>) -> wasmtime::Result<()> {
    let mut timezone = reopen(linker, "wasi:clocks/timezone")?;
    timezone.func_wrap("display", |mut store, (when,)| {
        Ok((display(store.data_mut().capabilities().log.policy(), when),))
    })?;
    timezone.func_wrap("utc-offset", |mut store, (when,)| {
        Ok((display(store.data_mut().capabilities().log.policy(), when).utc_offset,))
    })
}

fn display(policy: &Policy, when: Datetime) -> Display {
    let when = i64::try_from(when.seconds).ok().and_then(|it| Timestamp::from_second(it).ok());
    let zone = zone(policy).unwrap_or(TimeZone::UTC);
    let local = zone.to_offset_info(when.unwrap_or(Timestamp::MAX));
    Display {
        utc_offset: local.offset().seconds(),
        name: local.abbreviation().to_owned(),
        in_daylight_saving_time: local.dst().is_dst(),
    }
}

/// `TZ` is a name such as `Europe/Paris`, or a POSIX rule such as `CET-1CEST,M3.5.0,M10.5.0/3`.
fn zone(policy: &Policy) -> Option<TimeZone> {
    let name = policy.env().get("TZ")?.trim_start_matches(':');
    TimeZone::get(name).or_else(|_| TimeZone::posix(name)).ok()
}
