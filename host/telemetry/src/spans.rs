//! A span around a call. Its context travels in the call's metadata, as W3C's `traceparent`.

use farcall_client::{
    BoxFuture, Call, Context as Serving, Metadata, Next, Reply, Result, hosting::prelude::*,
};
use opentelemetry::{
    Context, KeyValue,
    propagation::{Extractor, Injector, TextMapPropagator as _},
    trace::{SpanKind, Status, TraceContextExt as _, Tracer as _},
};
use opentelemetry_sdk::{propagation::TraceContextPropagator, trace::SdkTracer};

/// Lookups, leases, the console's polling and the parts of a body would bury the calls that matter.
const HOUSEKEEPING: [&str; 3] = ["farcall:registry/", "farcall:admin/", "farcall:web/"];

pub(crate) struct Spans {
    tracer: SdkTracer,
    /// The span that started this program, from `$TRACEPARENT`.
    launcher: Context,
}

impl Spans {
    pub(crate) fn new(tracer: SdkTracer) -> Self {
        let given = ["traceparent", "tracestate"]
            .into_iter()
            .filter_map(|key| Some((key, crate::variable(&key.to_uppercase())?)));
        Self { tracer, launcher: extract(&given.collect()).unwrap_or_default() }
    }

    pub(crate) fn around(
        &self,
        kind: SpanKind,
        mut call: Call,
        next: Next,
    ) -> BoxFuture<'static, Result<Reply>> {
        let (interface, function) = (call.signature.interface(), call.signature.to_string());
        if HOUSEKEEPING.iter().any(|package| interface.starts_with(package)) {
            return next.run(call);
        }
        let name = if interface.is_empty() { function } else { format!("{interface}/{function}") };
        let mut attributes = vec![
            KeyValue::new("rpc.system.name", "farcall"),
            KeyValue::new("rpc.method", name.clone()),
        ];
        let (key, peer) = match kind {
            SpanKind::Client => ("server.address", next.target().address()),
            _ => ("client.address", call.caller().address().cloned()),
        };
        let peer = peer.as_ref().and_then(|address| address.host_and_port());
        attributes.extend(peer.map(|(host, _)| KeyValue::new(key, host.to_owned())));
        let serving = next.target().local_object().and_then(|object| object.service_name());
        attributes.extend(serving.map(|name| KeyValue::new("farcall.service", name.to_string())));
        let calling = call.caller().service().map(ToString::to_string);
        attributes.extend(calling.map(|name| KeyValue::new("farcall.caller", name)));

        let parent = self.parent_of(&call, &kind);
        let span = self.tracer.span_builder(name).with_kind(kind).with_attributes(attributes);
        let context = parent.with_span(span.start_with_context(&self.tracer, &parent));
        TraceContextPropagator::new().inject_context(&context, &mut Carrier(&mut call.metadata));
        let reply = next.run(call);
        Box::pin(async move {
            let outcome = reply.await;
            // The message is left out, since it may quote the arguments.
            if let Err(error) = &outcome {
                context.span().set_attribute(KeyValue::new("error.type", error.kind().name()));
                context.span().set_status(Status::error(error.kind().name()));
            }
            context.span().end();
            outcome
        })
    }

    fn parent_of(&self, call: &Call, kind: &SpanKind) -> Context {
        let is_ours = *kind == SpanKind::Client || call.caller().is_this_program();
        let ambient = || {
            let current = Some(Context::current()).filter(Context::has_active_span);
            let serving = || extract(Serving::current().metadata());
            current.or_else(serving).unwrap_or_else(|| self.launcher.clone())
        };
        extract(&call.metadata).or_else(|| is_ours.then(ambient)).unwrap_or_default()
    }
}

fn extract(metadata: &Metadata) -> Option<Context> {
    let found =
        TraceContextPropagator::new().extract_with_context(&Context::new(), &Carrier(metadata));
    Some(found).filter(Context::has_active_span)
}

struct Carrier<M>(M);

impl Extractor for Carrier<&Metadata> {
    fn get(&self, key: &str) -> Option<&str> {
        self.0.get(key)
    }

    fn keys(&self) -> Vec<&str> {
        self.0.iter().map(|(key, _)| key).collect()
    }
}

impl Injector for Carrier<&mut Metadata> {
    fn set(&mut self, key: &str, value: String) {
        if !value.is_empty() {
            self.0.insert(key, value);
        }
    }
}
