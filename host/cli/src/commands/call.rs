//! `call` and `run`: EXPRs from the command line or stdin, and their results.

use farcall_client::{Client, ClientOptions, Reference, json::to_json};
use farcall_runtime::{Descriptor, Policy};
use farcall_wire::{ErrorKind, Value, text::Escaped};

use super::{bind::sandboxed, close, lines};
use crate::{
    arguments::{Call, Calls, Run},
    code::{embedded_host, with_spinner},
    expr::{self, CallOptions, Piece, Session, Statement, SyntaxError, Wave, with_timeout},
    terminal::{Failure, Outcome, Output},
};

pub(super) async fn call(client: &Client, call: &Call, output: Output) -> Outcome {
    let script = Script::new(&call.calls)?;
    let run_with = async |client: &Client| {
        let lookup = async { client.lookup(&call.target.to_string()).await };
        script.run(client, with_timeout(call.calls.timeout, lookup).await?, output).await
    };
    let Some(policy) = &call.policy else { return run_with(client).await };
    let (policy, sandbox) =
        (Policy::from_file(policy)?, embedded_host(&client.options().ca_files).await?);
    let client = sandbox.client_with(policy, client.options().clone())?;
    let outcome = run_with(&client).await;
    close(&client).await;
    outcome
}

pub(super) async fn run(run: &Run, options: ClientOptions, output: Output) -> Outcome {
    let script = Script::new(&run.calls)?;
    let (descriptor, policy) = sandboxed(Descriptor::new(&run.codebase), &run.sandbox)?;
    let host = embedded_host(&options.ca_files).await?;
    let (descriptor, spinner) = with_spinner(descriptor, "loading");
    let loaded = host.load(descriptor).await?;
    drop(spinner);
    loaded.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));

    let client = host.client_with(policy.unwrap_or_default(), options)?;
    let outcome = script.run(&client, loaded.reference.clone(), output).await;
    // Destructors and notifications get their turn, but not a call that --timeout gave up on.
    if !matches!(&outcome, Err(Failure::Error(error)) if error.kind() == ErrorKind::Deadline) {
        host.shutdown().await;
    }
    close(&client).await;
    outcome
}

/// The calls to make. Those on the command line are known to parse.
struct Script<'a> {
    /// The statements on the command line, or `None` to read stdin.
    statements: Option<Vec<Statement<'a>>>,
    calls: &'a Calls,
}

impl<'a> Script<'a> {
    fn new(calls: &'a Calls) -> Outcome<Self> {
        let mut statements = Vec::new();
        for (at, text) in calls.exprs.iter().enumerate() {
            let parsed = expr::parse(text).map_err(|error| usage(at + 1, text, &error));
            statements.extend(parsed?);
        }
        Ok(Self { statements: (!calls.exprs.is_empty()).then_some(statements), calls })
    }

    async fn run(self, client: &Client, target: Reference, output: Output) -> Outcome {
        let metadata = self.calls.meta.iter().cloned().collect();
        let options = CallOptions {
            timeout: self.calls.timeout,
            metadata,
            idempotency_key: self.calls.idempotency_key.clone(),
            has_stdin: self.statements.is_some(),
        };
        let mut session = Session::open(client.clone(), target, options).await?;
        let Some(statements) = self.statements else {
            return run_stdin(&mut session, output).await;
        };
        for statement in &statements {
            show(&mut session, statement, output).await?;
        }
        Ok(())
    }
}

async fn run_stdin(session: &mut Session, output: Output) -> Outcome {
    let mut lines = lines::stdin();
    for number in 1_u64.. {
        let Some(line) = lines.recv().await else { break };
        let line = line.map_err(|error| Failure::Io("read stdin", error))?;
        let line = line.trim_start_matches('\u{feff}');
        let statement = expr::parse(line).map_err(|error| {
            // Earlier lines may have run, so this is not a usage error.
            let location = format!("stdin, line {number}, column {}", error.column(line));
            let failure = ErrorKind::TypeMismatch.error(&error.message).at(&location);
            let failure = failure.with_note(error.snippet(line).join("\n"));
            error.help.into_iter().fold(failure, |failure, help| failure.with_help(help))
        })?;
        if let Some(statement) = statement {
            show(session, &statement, output).await?;
        }
    }
    Ok(())
}

/// Prints from another thread, so that the leases live on while a pager holds stdout up.
async fn show(session: &mut Session, statement: &Statement<'_>, output: Output) -> Outcome {
    let Some(result) = session.run(statement).await? else { return Ok(()) };
    let mut shown = session.output(result).await?;
    while let Some(piece) = shown.next().await? {
        let printing = tokio::task::spawn_blocking(move || print(piece, output));
        printing.await.map_err(|error| Failure::Io("write to stdout", error.into()))??;
    }
    Ok(())
}

fn print(Piece { values, ty, urls }: Piece, output: Output) -> Outcome {
    match (&values, &ty) {
        (Value::Bytes(bytes), _) if output.json => {
            output.json_lines(bytes.iter().map(|byte| (*byte).into()))
        }
        (Value::Bytes(bytes), _) if output.is_terminal() => {
            let text = String::from_utf8_lossy(bytes);
            let lines = Vec::from_iter(text.split('\n').map(|line| Escaped(line).to_string()));
            output.bytes(lines.join("\n").as_bytes())
        }
        (Value::Bytes(bytes), _) => output.bytes(bytes),
        (Value::Items(values), Some(ty)) => values.iter().try_for_each(|value| match output.json {
            true => output.json_line(&to_json(value, ty, &mut |at| urls.get(at).cloned())?),
            false => output.line(Wave { value, ty, urls: &urls }),
        }),
        (Value::Unsigned(count), _) => {
            (0..*count).try_for_each(|_| output.line(if output.json { "null" } else { "()" }))
        }
        _ => Ok(()),
    }
}

fn usage(number: usize, text: &str, error: &SyntaxError) -> Failure {
    let (column, [line, carets]) = (error.column(text), error.snippet(text));
    let help = error.help.map(|help| format!("\n  help: {help}")).unwrap_or_default();
    Failure::Usage(format!(
        "EXPR {number}, column {column}: {}\n  {line}\n  {carets}{help}",
        error.message
    ))
}
