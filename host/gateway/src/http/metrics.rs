//! `GET /metrics`: the host's figures that the caller may see, as OpenMetrics text.

use std::fmt;

use farcall_client::hosting::{
    admin::{self, Admin, Overview, Service, State},
    usage::{self, Line, Usage},
};
use farcall_wire::{ErrorKind, Result};
use prometheus_client::{
    collector::Collector,
    encoding::{DescriptorEncoder, EncodeCounterValue, MetricEncoder, NoLabelSet, text},
    metrics::MetricType::{self, Counter, Gauge, Histogram, Info},
    registry::Registry,
};

use crate::requester::Requester;

pub(super) const MEDIA_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

#[derive(Debug)]
struct Snapshot {
    host: Overview,
    services: Vec<Service>,
    usage: Vec<Line>,
}

pub(super) async fn scrape(requester: &Requester<'_>) -> Result<String> {
    let admin: Admin = requester.stub(admin::ID)?;
    let (mut services, mut next) = (Vec::new(), Some(String::new()));
    while let Some(after) = next {
        let page = admin.status("", &after, true).await?;
        services.extend(page.services);
        next = page.next;
    }
    let usage = requester.stub::<Usage>(usage::ID)?.counters().await?;
    let snapshot = Snapshot { host: admin.host().await?, services, usage };
    let written = tokio::task::spawn_blocking(|| {
        let (mut registry, mut out) = (Registry::default(), String::new());
        registry.register_collector(Box::new(snapshot));
        text::encode(&mut out, &registry).ok().map(|()| out)
    });
    written
        .await
        .ok()
        .flatten()
        .ok_or_else(|| ErrorKind::Trap.error("the metrics cannot be written"))
}

impl Collector for Snapshot {
    fn encode(&self, mut out: DescriptorEncoder<'_>) -> fmt::Result {
        encode_host(&self.host, &mut out)?;
        encode_usage(&self.usage, &mut out)?;
        let mut each = |name, help, kind, write: fn(&Service, &mut MetricEncoder<'_>) -> _| {
            self.encode_services(&mut out, (name, help, kind), write)
        };
        each("farcall_calls", "Calls that have ended.", Counter, |it, out| {
            out.encode_counter::<NoLabelSet, _, u64>(&it.calls, None)
        })?;
        each("farcall_call_errors", "Calls that failed or were given up.", Counter, |it, out| {
            out.encode_counter::<NoLabelSet, _, u64>(&it.errors, None)
        })?;
        each(
            "farcall_call_duration_seconds",
            "A call's time, queue included.",
            Histogram,
            latency,
        )?;
        each("farcall_instances", "Instances that are running.", Gauge, |it, out| {
            out.encode_gauge(&it.instances)
        })?;
        each("farcall_memory_bytes", "What those instances are charged.", Gauge, |it, out| {
            out.encode_gauge(&it.memory)
        })?;
        each("farcall_failed", "1 if it has not run since its last failure.", Gauge, |it, out| {
            out.encode_gauge(&u64::from(it.state == State::Failed))
        })
    }
}

impl Snapshot {
    fn encode_services(
        &self,
        out: &mut DescriptorEncoder<'_>,
        (name, help, kind): (&str, &str, MetricType),
        write: fn(&Service, &mut MetricEncoder<'_>) -> fmt::Result,
    ) -> fmt::Result {
        let mut metric = out.encode_descriptor(name, help, None, kind)?;
        self.services.iter().try_for_each(|service| {
            let labels = [("service", service.name.as_str()), ("group", service.group.as_str())];
            write(service, &mut metric.encode_family(&labels)?)
        })
    }
}

fn encode_host(host: &Overview, out: &mut DescriptorEncoder<'_>) -> fmt::Result {
    out.encode_descriptor("farcall_build", "The host's version.", None, Info)?
        .encode_info(&[("version", host.version.as_str())])?;
    out.encode_descriptor("process_start_time_seconds", "When it started.", None, Gauge)?
        .encode_gauge(&(host.started as f64 / 1e3))?;
    host.memory.into_iter().try_for_each(|bytes| {
        out.encode_descriptor("farcall_total_memory_bytes", "Of the host or tenant.", None, Gauge)?
            .encode_gauge(&bytes)
    })
}

fn encode_usage(lines: &[Line], out: &mut DescriptorEncoder<'_>) -> fmt::Result {
    fn count(out: &mut MetricEncoder<'_>, value: impl EncodeCounterValue) -> fmt::Result {
        out.encode_counter::<NoLabelSet, _, u64>(&value, None)
    }
    let mut each = |name, help, kind, write: fn(&Line, &mut MetricEncoder<'_>) -> fmt::Result| {
        let name = format!("farcall_usage_{name}");
        let mut metric = out.encode_descriptor(&name, help, None, kind)?;
        lines.iter().try_for_each(|line| {
            let labels =
                [("service", line.service.as_deref().unwrap_or_default()), ("group", &line.group)];
            write(line, &mut metric.encode_family(&labels)?)
        })
    };
    each("calls", "Calls that have ended.", Counter, |it, out| count(out, it.calls))?;
    each("errors", "Calls that failed.", Counter, |it, out| count(out, it.errors))?;
    each("cpu_ms", "Time spent running.", Counter, |it, out| count(out, it.cpu_ms))?;
    each("memory_mib_seconds", "Memory, over time.", Counter, |it, out| {
        count(out, it.memory_mib_seconds)
    })?;
    each("bytes_in", "Bytes of arguments.", Counter, |it, out| count(out, it.bytes_in))?;
    each("bytes_out", "Bytes of results.", Counter, |it, out| count(out, it.bytes_out))?;
    each("requests_out", "Guests' requests.", Counter, |it, out| count(out, it.requests_out))?;
    each("state_bytes", "Durable state.", Gauge, |it, out| out.encode_gauge(&it.state_bytes))
}

/// The host's buckets are running totals, and the encoder wants each one's own count.
fn latency(service: &Service, out: &mut MetricEncoder<'_>) -> fmt::Result {
    let seconds = |microseconds: u64| microseconds as f64 / 1e6;
    let totals = service.latency.buckets.iter().map(|(bound, total)| (seconds(*bound), *total));
    let mut counted = 0;
    let buckets = totals.chain([(f64::INFINITY, service.calls)]).map(|(bound, total)| {
        let own = total.saturating_sub(counted);
        counted += own;
        (bound, own)
    });
    let buckets: Vec<_> = buckets.collect();
    out.encode_histogram::<NoLabelSet>(seconds(service.latency.sum), counted, &buckets, None)
}
