//! Several hosts on one real etcd.

mod alarms;
mod apps;
mod calls;
mod etcd;
mod failover;
mod faults;
mod gate;
mod history;
mod joining;
mod load;
mod postgres;
mod registry;
mod streams;

use std::ops::{Index, IndexMut};

use farcall_client::{Client, Stub};
use farcall_tests::{HostSetup, Port, Postgres, TestHost, in_time, until};
use serde_json::Value as Json;

use self::{
    etcd::Etcd,
    gate::{Gate, Switch},
};

mod carts {
    farcall_client::bindgen!("../examples/carts/wit");
}

const STATE: &str = "allow.state = true";
/// For tests in which no host is to lose its lease, however busy the machine.
pub const LONG: &str = "60s";
const SHORT: &str = "5s";

pub struct Cluster {
    nodes: Vec<Node>,
    etcd: Etcd,
    postgres: Option<(Postgres, Port)>,
    state_user: &'static str,
    lease: &'static str,
}

struct Node {
    host: TestHost,
    /// Its link to etcd.
    to_etcd: Switch,
    to_postgres: Switch,
    /// The link to it at the address that it advertises. Tests' own clients go round it.
    from_hosts: Switch,
    advertised: String,
    _gates: Vec<Gate>,
}

impl Cluster {
    /// `None` if the test is to be skipped.
    pub async fn start(hosts: usize, lease: &'static str) -> Option<Self> {
        Self::on(1, hosts, lease).await
    }

    async fn on(members: usize, hosts: usize, lease: &'static str) -> Option<Self> {
        let etcd = Etcd::with(members, |_| Vec::new()).await?;
        Some(Self::over(etcd, lease).with_hosts(hosts).await)
    }

    async fn on_postgres(members: usize, hosts: usize, lease: &'static str) -> Option<Self> {
        let postgres = Some(postgres::start()?);
        Some(Self { postgres, ..Self::on(members, 0, lease).await? }.with_hosts(hosts).await)
    }

    fn over(etcd: Etcd, lease: &'static str) -> Self {
        Self { nodes: Vec::new(), etcd, postgres: None, state_user: "farcall", lease }
    }

    async fn with_hosts(mut self, hosts: usize) -> Self {
        for _ in 0..hosts {
            self.add(TestHost::start()).await;
        }
        self
    }

    fn postgres(&self) -> &Postgres {
        &self.postgres.as_ref().unwrap().0
    }

    async fn until_postgres_is_up(&mut self) {
        if let Some((postgres, _)) = &mut self.postgres {
            until("PostgreSQL", async || postgres.keep_up().unwrap()).await;
        }
    }

    pub async fn add(&mut self, mut setup: HostSetup) {
        let (to_etcd, from_hosts, mut gates) = (Switch::default(), Switch::default(), Vec::new());
        for member in &self.etcd.members {
            gates.push(Gate::open(Port::reserve(), &member.port.address(), &to_etcd, &[]).await);
        }
        // So that the hosts do not all start with the same member.
        gates.rotate_left(self.nodes.len() % self.etcd.members.len());
        let urls =
            Vec::from_iter(gates.iter().map(|gate| format!("http://{}", gate.address))).join(",");
        let (port, own) = (Port::reserve(), setup.port());
        let advertised = format!("farcall://{}", port.address());
        gates.push(Gate::open(port, &own, &from_hosts, &[]).await);
        let to_postgres = Switch::default();
        if let Some((_, port)) = &self.postgres {
            let gate = gates
                .push_mut(Gate::open(Port::reserve(), &port.address(), &to_postgres, &[]).await);
            setup = setup.args(&[
                "--state",
                &format!("postgres://{}@{}/postgres", self.state_user, gate.address),
            ]);
        }
        let host = setup
            .args(&["--cluster", &urls, "--cluster-lease", self.lease, "--advertise", &advertised])
            .await;
        self.nodes.push(Node { host, to_etcd, to_postgres, from_hosts, advertised, _gates: gates });
    }

    /// `farcall://A,B,C/NAME`, from the host at `first` on.
    fn url(&self, first: usize, name: &str) -> String {
        let mut hosts = Vec::from_iter(self.nodes.iter().map(|node| node.host.address()));
        hosts.rotate_left(first);
        format!("farcall://{}/{name}", hosts.join(","))
    }

    async fn lookup<S: Stub>(&self, first: usize, name: &str) -> S {
        let client = Client::new(self[first].client_options());
        in_time("a lookup", client.lookup(&self.url(first, name))).await.unwrap()
    }

    /// The host that owns the service, as the one at `asked` has it.
    pub async fn owner(&self, asked: usize, name: &str) -> usize {
        let mut found = None;
        until("an owner", async || {
            let placement = self.status(asked, name).await["placement"].clone();
            found = self.nodes.iter().position(|node| placement == node.advertised);
            found.is_some()
        })
        .await;
        found.unwrap()
    }

    async fn status(&self, asked: usize, name: &str) -> Json {
        self[asked].run(&["status", name, "--json"]).await.json()
    }

    pub async fn until_hosts(&self, asked: usize, count: usize) {
        let hosts = async || {
            self[asked].run(&["status", "--json"]).await.json()["cluster"]["hosts"].clone()
        };
        until("the hosts", async || hosts().await.as_array().unwrap().len() == count).await;
    }

    /// Two of three hosts.
    fn besides(host: usize) -> [usize; 2] {
        [(host + 1) % 3, (host + 2) % 3]
    }
}

impl Index<usize> for Cluster {
    type Output = TestHost;

    fn index(&self, at: usize) -> &TestHost {
        &self.nodes[at].host
    }
}

impl IndexMut<usize> for Cluster {
    fn index_mut(&mut self, at: usize) -> &mut TestHost {
        &mut self.nodes[at].host
    }
}

/// A component whose `f` returns `number`.
fn constant(host: &TestHost, number: u32) -> String {
    let text = format!(
        r#"(component
          (core module $m (func (export "f") (result i32) (i32.const {number})))
          (core instance $i (instantiate $m))
          (func (export "f") (result u32) (canon lift (core func $i "f"))))"#
    );
    host.write(&format!("{number}.wat"), text)
}
