//! A real etcd, a real PostgreSQL and three hosts on loopback, and one failover. It leaves no process and no file behind.

#[allow(dead_code, unreachable_pub, reason = "the tests use the rest")]
#[path = "../../tests/src/postgres.rs"]
mod postgres;

use std::net::{TcpListener, TcpStream};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use crate::project::{Profile, Project};
use crate::shell::{self, Run};
use crate::walkthrough::Walkthrough;
use crate::{Result, guests, test};

const TRANSFER: &str = r#"transfer("ann", "bob", 10, "rent")"#;
const START_TIME: Duration = Duration::from_secs(60);

pub(crate) fn run(project: &Project, args: &[String]) -> Result {
    if !Command::new("etcd").arg("--version").works() {
        return Err("etcd is missing; install Debian's etcd-server, or conda-forge's etcd".into());
    }
    match &Vec::from_iter(args.iter().map(String::as_str))[..] {
        [] => show_failover(project),
        ["--faults", count] => cause_faults(project, count, "1"),
        ["--faults", count, "--seed", seed] | ["--seed", seed, "--faults", count] => {
            cause_faults(project, count, seed)
        }
        _ => Err("write `cargo xtask cluster`, or add --faults COUNT [--seed NUMBER]".into()),
    }
}

fn cause_faults(project: &Project, count: &str, seed: &str) -> Result {
    for number in [count, seed] {
        number.parse::<u64>().map_err(|_| format!("{number:?} is not a whole number"))?;
    }
    project.build(Profile::Dev)?;
    guests::build(project, &["ledger".into(), "sleeper".into(), "waker".into()], Profile::Dev)?;
    let mut cargo = project.cargo();
    cargo.env("FARCALL_FAULTS", count).env("FARCALL_SEED", seed);
    cargo.args([
        "test",
        "--workspace",
        "--test",
        "all",
        "cluster::faults",
        "--",
        "--nocapture",
        "--test-threads=1",
    ]);
    test::run_tests(project, &mut cargo)
}

fn show_failover(project: &Project) -> Result {
    let port = TcpListener::bind("127.0.0.1:0")?.local_addr()?.port();
    let postgres = postgres::Postgres::start(port)?;
    let mut demo = Walkthrough::new(project, &["ledger"], "host1")?;
    demo.copy(&project.root.join("examples/ledger"), "policy.toml")?;

    println!("\n# Start etcd beside a PostgreSQL, and three hosts that share both.");
    let etcd = start_etcd(&mut demo)?;
    for data in ["host1", "host2", "host3"] {
        demo.serve(&["--data", data, "--cluster", &etcd, "--state", &postgres.url()])?;
    }
    demo.show_variables();

    println!("\n# Bind a ledger. It gets one owner, and any host answers for it.");
    demo.farcall(&["bind", "ledger", "ledger.wasm", "--policy", "policy.toml"])?;
    demo.farcall(&["call", "ledger", r#"open("ann", 100)"#, r#"open("bob", 0)"#, TRANSFER])?;
    let status = demo.farcall(&["status"])?;
    let row =
        status.lines().find(|line| line.starts_with("ledger")).ok_or("status has no ledger")?;
    let owner = demo.hosts.iter_mut().find(|(address, _)| row.contains(&format!("{address} ")));
    let (address, owner) = owner.ok_or("status names no owner")?;

    println!(
        "\n# Kill its owner, at {address}. The next call waits until that host's lease has ended."
    );
    println!("$ kill -9 {}", owner.id());
    owner.kill().and_then(|()| owner.wait())?;
    let killed = Instant::now();
    demo.farcall(&["call", "ledger", TRANSFER, "--idempotency-key", "second"])?;
    let answers = demo.farcall(&["call", "ledger", "balances()"])?;
    if !answers.contains(r#"[("ann", 80), ("bob", 20)]"#) {
        return Err("the ledger lost its state".into());
    }
    println!("# Another host had it, with its state, after {:.1?}.", killed.elapsed());
    demo.farcall(&["status"]).map(drop)
}

/// Starts etcd, waits until it listens, and returns its URL.
fn start_etcd(demo: &mut Walkthrough) -> Result<String> {
    let ports = [TcpListener::bind("127.0.0.1:0")?, TcpListener::bind("127.0.0.1:0")?];
    let (clients, peers) = (ports[0].local_addr()?, ports[1].local_addr()?);
    drop(ports);
    let (url, mut etcd) = (format!("http://{clients}"), Command::new("etcd"));
    etcd.args(["--listen-client-urls", &url, "--advertise-client-urls", &url]);
    etcd.args(["--listen-peer-urls", &format!("http://{peers}")]).current_dir(&demo.dir);
    println!("$ {} &", shell::show(&etcd));
    let etcd = demo.servers.push_mut(etcd.stdout(Stdio::null()).stderr(Stdio::null()).spawn()?);
    let started = Instant::now();
    while TcpStream::connect(clients).is_err() {
        if etcd.try_wait()?.is_some() || started.elapsed() > START_TIME {
            return Err("etcd did not start".into());
        }
        std::thread::sleep(Duration::from_millis(20));
    }
    Ok(url)
}
