//! The examples that end each command's help. A test parses every one.

pub(crate) const FARCALL: &str = "\
Examples:
  farcall exec app.wasm -- --help        run a program in the sandbox
  farcall run calc.wasm 'add(1, 2)'      try a component, with no host
  farcall serve                          start a host; then, in another terminal:
  farcall bind calc calc.wasm
  farcall call calc 'add(1, 2)'

Environment:
  FARCALL_HOST    the host of a bare NAME [default: 127.0.0.1:7099]
  FARCALL_TOKEN   a tenant's or a caller's token [default: admin.token in the data folder]
  FARCALL_DATA    the data folder
  FARCALL_CACHE   where `run` and `exec` keep compiled code
  FARCALL_LOG     off, error, warn, info, debug or trace [default: info]

Exit codes: 0 done (a WIT `err` is a result), 1 failed, 2 wrong command line";

pub(crate) const SERVE: &str = "\
Prints `listening on URL` for each listener when it is ready. On Ctrl-C or SIGTERM it finishes the
running calls and refuses the queued ones; a second signal stops it at once. On SIGHUP it reads its
config file again.

Examples:
  farcall serve
  farcall serve --listen 127.0.0.1:0 --data ./data      port 0 picks a free one
  farcall serve --tls --listen 0.0.0.0:7099 --advertise calc.example.com
  farcall serve --listen 7099 --listen unix:/run/farcall.sock";

pub(crate) const BIND: &str = "\
The host fetches, checks, compiles and links the component now, and keeps its bytes. A path is read
by this command and uploaded.

Examples:
  farcall bind calc ./calc.wasm
  farcall bind //10.0.0.5/calc https://example.com/calc.wasm https://mirror.example.org/calc.wasm
  farcall bind report oci://registry.example.com/report:2 --policy policy.toml --set region=eu
  farcall bind render render.wasm --mode pool --instances 8 --wit ./wit";

pub(crate) const REBIND: &str = "\
References to the service stay good, and running calls finish on the old code.

Examples:
  farcall rebind calc ./calc.wasm
  farcall rebind calc ./calc.wasm --policy stricter.toml
  farcall rebind calc ./calc-2.wasm --force";

pub(crate) const ROLLBACK: &str = "\
Code, policy and options go back; durable state does not. A second rollback undoes the first.

Examples:
  farcall rollback calc";

pub(crate) const DEACTIVATE: &str = "\
A running call finishes first. References to the service stay good.

Examples:
  farcall deactivate calc
  farcall deactivate 'carts?key=ann' --force";

pub(crate) const UNBIND: &str = "\
Durable state is kept for the next service that is bound to the name, unless it is purged.

Examples:
  farcall unbind calc
  farcall unbind ledger --purge
  farcall unbind farcall://10.0.0.5:7099/calc";

pub(crate) const LIST: &str = "\
Prints a table on a terminal, and one name a line when piped.

Examples:
  farcall list
  farcall list 10.0.0.5:7099 --json";

pub(crate) const DESCRIBE: &str = "\
Examples:
  farcall describe calc
  farcall describe //10.0.0.5/calc --json";

pub(crate) const CALL: &str = r#"Values are written, and results printed, in WAVE:
  7  -0.5  true  'x'  "text"  [1, 2]  (1, "a")  {id: 7}  {read, write}  red  some(1)  none  ok(1)

Examples:
  farcall call calc 'add(1, 2)'
  farcall call calc 'floats.add(1, 2)'      where several interfaces have an `add`
  farcall call notes 'save({id: 7, note: some("x")})' --timeout 5s --json
  farcall call counters 'let c = counter(5)' 'c.increment()' 'sum([c, counter.zero()])' 'drop(c)'
  farcall call bank 'open("savings").balance()'
  farcall call engine 'let t = parcel("./pi.wasm").make(1000)' 'run(t)'"#;

pub(crate) const STATE: &str = "\
Each takes the operator's token, or one of the service's group. After `unbind`, the name reaches its state until it is purged.

Examples:
  farcall state list carts
  farcall state get 'carts?key=ada' tea
  farcall state export ledger --bucket accounts > accounts.jsonl
  farcall state import carts carts.jsonl --replace";

pub(crate) const RUN: &str = r#"EXPR is as for `farcall call`. Compiled code is cached, so a second run starts at once.

Examples:
  farcall run calc.wasm 'add(1, 2)' 'add(3, 4)'
  farcall run https://example.com/report.wasm 'make("May")' --policy policy.toml --set region=eu"#;

pub(crate) const EXEC: &str = "\
The program is a component that exports wasi:cli/run, or a WASI preview 1 module. Its arguments,
stdin, stdout, stderr and exit code are its own. It reaches only what its policy allows, and has no
time limit unless that sets `call-time`. FARCALL_LOG=warn shows what it is refused.

Examples:
  farcall exec https://example.com/app.wasm
  farcall exec wc.wasm -- -l < notes.txt
  farcall exec convert.wasm --policy policy.toml -- /data/in.svg /data/out.png";

pub(crate) const INSPECT: &str = "\
The component is neither compiled nor run.

Examples:
  farcall inspect calc.wasm
  farcall inspect oci://registry.example.com/report:2 --json";

pub(crate) const PUBLISH: &str = "\
Examples:
  farcall publish calc.wasm farcall://127.0.0.1:7099
  farcall publish calc.wasm oci://registry.example.com/calc:1      with docker's credentials
  farcall publish calc.wasm ./public";

pub(crate) const DEV: &str = "\
Watches the policy and the WIT too, and prints the service's log. A build that cannot be bound is
reported, and the last good one keeps serving. It takes a running host.

Examples:
  farcall dev calc.wasm
  farcall dev build/report.wasm --name reports --policy policy.toml --set region=eu";

pub(crate) const STATUS: &str = "\
Examples:
  farcall status
  farcall status calc      with its policy, and what that has refused it
  farcall status 10.0.0.5:7099 --prefix acme/ --json";

pub(crate) const LOGS: &str = "\
The host keeps the latest lines in its data folder. Its stderr has them all.

Examples:
  farcall logs calc
  farcall logs -f -n 10 //10.0.0.5/calc";

pub(crate) const USAGE: &str = "\
Usage is kept by the hour, in UTC, and summed over a cluster. A tenant's token shows its own group.

Examples:
  farcall usage
  farcall usage --group acme --json
  farcall usage --group acme --since 24h --by hour
  farcall usage --since 2026-03-01 --until 2026-04-01 --by service --csv";

pub(crate) const CHECK: &str = "\
Each declared service is fetched, compiled and linked, but not run. No host is asked or changed.

Examples:
  farcall check host.toml
  farcall check host.toml --syntax";

pub(crate) const STOP: &str = "\
Returns when the host has given up its data folder.

Examples:
  farcall stop
  farcall stop 10.0.0.5:7099";

pub(crate) const BACKUP: &str = "\
The backup is the host as it was at one moment. It holds the operator's token and the host's key.
If a service's code is damaged, all else is saved, and the command fails with the service's name.

Examples:
  farcall backup backups/monday
  farcall backup backups/monday 10.0.0.5:7099";

pub(crate) const RESTORE: &str = "\
Every file is checked. Nothing is overwritten in a data folder that has a database.

Examples:
  farcall restore backups/monday --data ./data";

pub(crate) const PRUNE: &str = "\
What a service or its rollback needs stays, and so does published code. A host also does this by
itself, once an hour.

Examples:
  farcall prune
  farcall prune 10.0.0.5:7099 --older-than 0s";

pub(crate) const TOKEN: &str = "\
A tenant's token changes and reads only the names under GROUP/, within the group's ceiling and
budgets. Its holder sets FARCALL_TOKEN to it.

Examples:
  farcall token create --group acme
  farcall token create --group acme --name billing --call-only
  farcall token create --name prometheus --monitor
  farcall token create --group acme --name support --logs
  farcall token list --group acme
  farcall token revoke billing --group acme";

pub(crate) const GRANT: &str = "\
A grant of a service takes its owner's token. Whoever holds a grant can weaken it, and never widen it.

Examples:
  farcall grant notes --only get,list --expires 1h
  farcall grant 'carts?key=alice'
  farcall grant bank --only open,account.balance";

pub(crate) const GRANTS: &str = "\
Examples:
  farcall grants notes";

pub(crate) const REVOKE: &str = "\
It ends on open connections too, and so do the grants that were weakened from it.

Examples:
  farcall revoke 'farcall://127.0.0.1:7099/#5f1c0e7a9b3d4c2e8a6f0b1d3c5e7a90'";

pub(crate) const NEW: &str = "\
Examples:
  farcall new greeter
  farcall new greeter --lang python
  farcall new greeter --async
  farcall new shop --wit ./wit --lang js";

pub(crate) const COMPLETIONS: &str = "\
Examples:
  farcall completions bash > ~/.local/share/bash-completion/completions/farcall
  farcall completions zsh > ~/.zfunc/_farcall
  farcall completions fish > ~/.config/fish/completions/farcall.fish";

#[cfg(test)]
mod tests {
    use clap::{CommandFactory as _, Parser as _};

    use crate::arguments::{Arguments, Call, Command, Run};

    /// The words of an example, as a shell splits them, less its remark and redirection.
    fn words(line: &str) -> Vec<&str> {
        let command =
            ["   ", " > ", " < "].iter().fold(line, |it, end| it.split(end).next().unwrap());
        let parts = command.split('\'').enumerate();
        parts
            .flat_map(
                |(at, part)| {
                    if at % 2 == 1 { vec![part] } else { part.split_whitespace().collect() }
                },
            )
            .collect()
    }

    #[test]
    fn every_command_has_examples_and_they_all_parse() {
        let farcall = Arguments::command();
        for command in farcall.get_subcommands().filter(|it| !it.is_hide_set()).chain([&farcall]) {
            let help = command.get_after_help().unwrap().to_string();
            let examples: Vec<_> =
                help.lines().filter(|line| line.starts_with("  farcall ")).collect();
            assert!(!examples.is_empty(), "{command}");
            for example in examples {
                let parsed = Arguments::try_parse_from(words(example)).expect(example);
                if let Command::Call(Call { calls, .. }) | Command::Run(Run { calls, .. }) =
                    parsed.command
                {
                    assert!(
                        calls.exprs.iter().all(|expr| crate::expr::parse(expr).is_ok()),
                        "{example}"
                    );
                }
            }
        }
    }
}
