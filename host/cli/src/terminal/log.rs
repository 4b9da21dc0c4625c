//! The log, on stderr: `WARN service=report: what happened`, and then any `help:` line.

use std::{
    fmt::{self, Write as _},
    io::Write as _,
    sync::{
        atomic::{AtomicUsize, Ordering},
        mpsc::{SyncSender, sync_channel},
    },
    time::Duration,
};

use anstyle::{AnsiColor, Style};
use farcall_wire::text::Escaped;
use tracing::{
    Event, Level, Subscriber,
    field::{Field, Visit},
    level_filters::LevelFilter,
};
use tracing_subscriber::{
    Layer,
    filter::Targets,
    layer::{Context, SubscriberExt as _},
};

use super::{Failure, Outcome, json_log, progress};

/// The most entries that may wait for a slow stderr.
const MAX_WAITING: usize = 4096;
/// The target of what guests themselves log and print.
pub(super) const GUEST: &str = "guest";
/// Starts the help line that may end a host's message.
pub(super) const HELP: &str = "\n  help: ";

/// Logs synchronously, so that entries and results keep their order. An embedded host logs only
/// warnings and errors, unless `FARCALL_LOG` asks for more.
pub(crate) fn start() -> Outcome {
    install(LevelFilter::WARN, |entry| write(&entry))
}

/// As [`start`], but the embedded host logs nothing unless `FARCALL_LOG` asks it to.
pub(crate) fn start_quietly() -> Outcome {
    install(LevelFilter::OFF, |entry| write(&entry))
}

/// Logs from a thread, so that a stalled stderr loses entries and does not stop a host.
pub(crate) fn start_in_background() -> Outcome<Backlog> {
    static LOST: AtomicUsize = AtomicUsize::new(0);
    let (sender, receiver) = sync_channel(MAX_WAITING);
    std::thread::spawn(move || {
        for message in receiver {
            match message {
                Message::Entry(entry) => write(&entry),
                Message::Flush(done) => drop(done),
            }
            if let lost @ 1.. = LOST.swap(0, Ordering::Relaxed) {
                let text = format!("stderr is too slow: {lost} log entries were lost");
                let is_json = json_log::is_on();
                write(&if is_json { json_log::warning(&text) } else { format!("WARN {text}\n") });
            }
        }
    });
    let backlog = Backlog(sender.clone());
    install(LevelFilter::INFO, move |entry| {
        if sender.try_send(Message::Entry(entry)).is_err() {
            LOST.fetch_add(1, Ordering::Relaxed);
        }
    })?;
    Ok(backlog)
}

/// Dropping it gives the waiting entries a moment to be written.
pub(crate) struct Backlog(SyncSender<Message>);

enum Message {
    Entry(String),
    Flush(SyncSender<()>),
}

impl Drop for Backlog {
    fn drop(&mut self) {
        let (done, finished) = sync_channel(0);
        let _ = self.0.try_send(Message::Flush(done));
        let _ = finished.recv_timeout(Duration::from_secs(1));
    }
}

fn install(host_default: LevelFilter, sink: impl Fn(String) + Send + Sync + 'static) -> Outcome {
    let asked = match std::env::var("FARCALL_LOG").unwrap_or_default().trim() {
        "" => None,
        level => level.parse().map(Some).map_err(|_| {
            Failure::usage(
                format!("FARCALL_LOG is `{level}`, which is not a log level"),
                "set it to off, error, warn, info, debug or trace",
            )
        })?,
    };
    let level = asked.unwrap_or(LevelFilter::INFO);
    // The libraries below have much to say that is no use to an operator.
    let ours = Targets::new()
        .with_target("farcall", level)
        .with_target("farcall_runtime", asked.unwrap_or(host_default))
        .with_target(GUEST, level);
    let subscriber = tracing_subscriber::registry().with(ours).with(Entries(sink));
    let _ = tracing::subscriber::set_global_default(subscriber);
    Ok(())
}

fn write(entry: &str) {
    progress::hidden(|| drop(anstream::stderr().lock().write_all(entry.as_bytes())));
}

struct Entries<F>(F);

impl<S: Subscriber, F: Fn(String) + 'static> Layer<S> for Entries<F> {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        if json_log::is_on() {
            return (self.0)(json_log::of_event(event));
        }
        let mut entry = Entry::default();
        event.record(&mut entry);
        let level = *event.metadata().level();
        let style = match level {
            Level::ERROR => AnsiColor::Red.on_default().bold(),
            Level::WARN => AnsiColor::Yellow.on_default().bold(),
            _ => Style::new().dimmed(),
        };
        let Entry { fields, message } = &entry;
        let (message, help) = match message.rsplit_once(HELP) {
            Some((message, help)) if event.metadata().target() != GUEST => {
                (Escaped(message), format!("{HELP}{}", Escaped(help)))
            }
            _ => (Escaped(message), String::new()),
        };
        let colon = if fields.is_empty() { "" } else { ":" };
        (self.0)(format!("{style}{level}{style:#}{fields}{colon} {message}{help}\n"));
    }
}

#[derive(Default)]
struct Entry {
    fields: String,
    message: String,
}

impl Visit for Entry {
    fn record_str(&mut self, field: &Field, value: &str) {
        let _ = match field.name() {
            "message" => self.message.write_str(value),
            name if value.contains([' ', '"']) => write!(self.fields, " {name}={value:?}"),
            name => write!(self.fields, " {name}={}", Escaped(value)),
        };
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        self.record_str(field, &format!("{value:?}"));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_entry_names_its_service_and_a_guest_cannot_start_another() {
        let (sender, entries) = sync_channel(2);
        let layer = Entries(move |entry| sender.send(entry).unwrap());
        tracing::subscriber::with_default(tracing_subscriber::registry().with(layer), || {
            tracing::warn!(service = %"report", "denied: GET /\nERROR forged\n  help: allow it");
            tracing::info!(target: "guest", "hi\n  help: me");
        });
        let text: String = entries.iter().collect();
        assert_eq!(
            anstream::adapter::strip_str(&text).to_string(),
            "WARN service=report: denied: GET /\\nERROR forged\n  help: allow it\nINFO hi\\n  help: me\n"
        );
    }
}
