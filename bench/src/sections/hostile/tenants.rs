//! What each hostile tenant does. A refusal is the host's to choose, so it is counted, and is no failure.

use std::{
    collections::BTreeMap,
    io::{Read as _, Write as _},
    net::TcpStream,
    time::{Duration, Instant},
};

use farcall_client::{Client, GrantOptions, Stub};
use farcall_runtime::{Descriptor, Mode, Operator, Policy};
use futures_util::future::{LocalBoxFuture, join_all};

use crate::{
    Result,
    guests::{Cruncher, cruncher},
    process::TIMEOUT,
    report::{count, figure},
    timing::Scale,
};

farcall_client::bindgen!({
    inline: "package bench:greedy; world greedy {
        export f: func() -> u32; export open: func() -> u32; export hold: func(size: u32);
    }"
});

/// One kind of hostile tenant. Its group is `noisy`.
pub struct Hostile {
    pub does: &'static str,
    /// Lines of the host's config file, after `[group.noisy]`.
    pub config: &'static str,
    pub max_files: Option<u32>,
    /// Does it, and says what came of it.
    pub act: fn(&mut Noisy) -> LocalBoxFuture<'_, Result<String>>,
}

pub struct Noisy {
    pub client: Client,
    pub http: String,
    pub scale: Scale,
    pub unread: Vec<TcpStream>,
}

pub const TENANTS: &[Hostile] = &[
    Hostile::new("starts instances with 64 memories each", "", |it| Box::pin(it.memories())),
    Hostile {
        max_files: Some(4096),
        ..Hostile::new("opens idle sockets", "allow.tcp = ['127.0.0.1:1']", |it| {
            Box::pin(it.sockets())
        })
    },
    Hostile::new("binds types that are huge written out", "", |it| Box::pin(it.types())),
    Hostile::new("leaves large HTTP results unread", "", |it| Box::pin(it.results())),
    Hostile::new("makes grants", "", |it| Box::pin(it.grants())),
    Hostile::new("fills its memory with idle keys", "budget.memory = '64MiB'", |it| {
        Box::pin(it.idle_keys())
    }),
    Hostile::new("binds code that is large once compiled", "", |it| Box::pin(it.large_code())),
    Hostile::new("spins in its own process", "process = true", |it| Box::pin(it.spinning())),
];

impl Hostile {
    const fn new(
        does: &'static str,
        config: &'static str,
        act: fn(&mut Noisy) -> LocalBoxFuture<'_, Result<String>>,
    ) -> Self {
        Self { does, config, max_files: None, act }
    }
}

impl Noisy {
    async fn bind(&self, name: &str, code: Descriptor) -> farcall_client::Result<()> {
        let name = format!("noisy/{name}");
        Operator::new(&self.client).bind(&name, code.group("noisy")).await.map(drop)
    }

    async fn service<S: Stub>(&self, code: Descriptor) -> farcall_client::Result<S> {
        self.bind("service", code).await?;
        self.client.lookup("noisy/service").await
    }

    /// Calls `count` keys of a `per-key` service, one after another.
    async fn each_key<T>(
        &self,
        code: Descriptor,
        count: u32,
        call: impl AsyncFn(Greedy) -> farcall_client::Result<T>,
    ) -> Result<String> {
        let service: Greedy = self.service(code.mode(Mode::PerKey)).await?;
        let mut tally = Tally::default();
        for key in 0..self.scale.of(count).max(2) {
            tally.add(&call(service.key(key.to_string())).await);
        }
        Ok(tally.text())
    }

    async fn memories(&self) -> Result<String> {
        let code = Descriptor::from_bytes(include_str!("../../../guests/many-memories.wat"));
        self.each_key(code, 256, async |key| key.f().await).await
    }

    async fn sockets(&self) -> Result<String> {
        let code = Descriptor::from_bytes(include_str!("../../../guests/idle-sockets.wat"));
        let code = code.policy(Policy::parse("allow.tcp = ['127.0.0.1:1']")?);
        self.each_key(code, 40, async |key| key.open().await).await
    }

    async fn idle_keys(&self) -> Result<String> {
        self.each_key(zeros(), 30, async |key| key.hold(8 << 20).await).await
    }

    async fn types(&self) -> Result<String> {
        let (code, mut tally) =
            (include_str!("../../../guests/shared-types.wat"), Tally::default());
        for at in 0..self.scale.of(8) {
            let variation = code.replace(r#"(param "x""#, &format!(r#"(param "x{at}""#));
            tally.add(&self.bind(&at.to_string(), Descriptor::from_bytes(variation)).await);
            // The document is made before its status is sent.
            request(&self.http, &format!("GET /openapi/noisy/{at}"), "")?;
        }
        Ok(tally.text())
    }

    async fn results(&mut self) -> Result<String> {
        self.bind("zeros", zeros()).await?;
        let mut tally = Tally::default();
        for _ in 0..27 {
            let (status, stream) = call_by_http(&self.http, "noisy/zeros", self.scale)?;
            tally.count(format!("status {status}"));
            self.unread.push(stream);
        }
        Ok(tally.text())
    }

    async fn grants(&self) -> Result<String> {
        self.bind("granted", cruncher()).await?;
        let (batch, mut millis) = (self.scale.of(2000), Vec::new());
        for _ in 0..10 {
            let started = Instant::now();
            let grant = |_| self.client.grant("noisy/granted", GrantOptions::default());
            for _ in 0..batch.div_ceil(4) {
                join_all((0..4).map(grant))
                    .await
                    .into_iter()
                    .try_for_each(|made| made.map(drop))?;
            }
            millis.push(started.elapsed().as_secs_f64() * 1e3 / f64::from(batch));
        }
        let [first, last] = [millis[0], millis[9]].map(figure);
        Ok(format!(
            "{} grants, at {first} ms each at first and {last} ms at last",
            count(10 * batch)
        ))
    }

    async fn large_code(&self) -> Result<String> {
        // Each checked division is a few bytes of WebAssembly, and several instructions.
        let body = "local.get 0 i32.div_s ".repeat(200);
        let function = format!("(func (param i32) (result i32) local.get 0 {body})");
        let (functions, mut tally) =
            (function.repeat(self.scale.of(500) as usize), Tally::default());
        for at in 0..self.scale.of(8) {
            let code = format!(
                r#"(component (core module $m {functions} (func (export "f") (result i32) i32.const {at}))
                (core instance $i (instantiate $m))
                (func (export "f") (result u32) (canon lift (core func $i "f"))))"#
            );
            let called = async {
                self.bind(&at.to_string(), Descriptor::from_bytes(code)).await?;
                self.client.lookup::<Greedy>(&format!("noisy/{at}")).await?.f().await
            };
            tally.add(&called.await);
        }
        Ok(tally.text())
    }

    async fn spinning(&self) -> Result<String> {
        const SPINNERS: usize = 50;
        let time = (self.scale.time * 10).max(Duration::from_secs(1)).as_millis();
        let policy = Policy::parse(&format!("limits.call-time = '{time}ms'"))?;
        let code = cruncher().mode(Mode::Pool).instances(SPINNERS).policy(policy);
        let (service, mut tally): (Cruncher, _) = (self.service(code).await?, Tally::default());
        let spins = (0..SPINNERS).map(|_| service.crunch(u64::MAX).into_future());
        join_all(spins).await.iter().for_each(|outcome| tally.add(outcome));
        Ok(tally.text())
    }
}

/// How many attempts ended in each way.
#[derive(Default)]
struct Tally(BTreeMap<String, u32>);

impl Tally {
    fn add<T>(&mut self, outcome: &farcall_client::Result<T>) {
        self.count(
            outcome.as_ref().map_or_else(|it| format!("`{}`", it.kind()), |_| "done".into()),
        );
    }

    fn count(&mut self, ending: String) {
        *self.0.entry(ending).or_default() += 1;
    }

    fn text(&self) -> String {
        Vec::from_iter(self.0.iter().map(|(ending, times)| format!("{times} × {ending}")))
            .join(", ")
    }
}

pub fn zeros() -> Descriptor {
    Descriptor::from_bytes(include_str!("../../../guests/zeros.wat"))
}

/// Asks a service of [`zeros`] for 20 MB, and reads only the status.
pub fn call_by_http(address: &str, name: &str, scale: Scale) -> Result<(u16, TcpStream)> {
    request(address, &format!("POST /call/{name}/zeros"), &format!("[{}]", scale.of(20_000_000)))
}

fn request(address: &str, line: &str, body: &str) -> Result<(u16, TcpStream)> {
    let (mut stream, length) = (TcpStream::connect(address)?, body.len());
    stream.set_read_timeout(Some(TIMEOUT))?;
    let head = format!("{line} HTTP/1.1\r\nhost: {address}\r\ncontent-length: {length}");
    stream.write_all(format!("{head}\r\n\r\n{body}").as_bytes())?;
    let mut start = [0; "HTTP/1.1 200".len()];
    stream.read_exact(&mut start)?;
    Ok((str::from_utf8(&start["HTTP/1.1 ".len()..])?.parse()?, stream))
}
