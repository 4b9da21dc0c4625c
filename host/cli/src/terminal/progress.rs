//! One line on stderr that says what a slow step is doing. Only a terminal gets it.

use std::{
    io::{self, IsTerminal as _},
    sync::{Mutex, PoisonError},
    time::Duration,
};

use farcall_wire::text::Escaped;
use indicatif::{ProgressBar, ProgressStyle, WeakProgressBar};

const WAITING: &str = "{spinner} {wide_msg} {elapsed}";
const COUNTING: &str = "{spinner} {wide_msg} {bytes}, {bytes_per_sec}";
const MEASURED: &str = "{spinner} {wide_msg} [{bar:20}] {bytes}/{total_bytes}";

/// The line that is showing, for the log to write around.
static SHOWING: Mutex<Option<WeakProgressBar>> = Mutex::new(None);

/// A progress line, which is cleared on drop.
pub(crate) struct Spinner(Option<ProgressBar>);

impl Spinner {
    pub fn new(doing: &str) -> Self {
        let spinner = Self(io::stderr().is_terminal().then(ProgressBar::new_spinner));
        spinner.doing(doing);
        if let Some(bar) = &spinner.0 {
            bar.enable_steady_tick(Duration::from_millis(100));
            *SHOWING.lock().unwrap_or_else(PoisonError::into_inner) = Some(bar.downgrade());
        }
        spinner
    }

    pub fn is_showing(&self) -> bool {
        self.0.is_some()
    }

    pub fn doing(&self, doing: &str) {
        self.show(WAITING, doing);
    }

    pub fn transferring(&self, doing: &str, bytes: u64, total: Option<u64>) {
        if let Some(bar) = &self.0 {
            bar.set_length(total.unwrap_or(u64::MAX));
            bar.set_position(bytes);
        }
        self.show(if total.is_some() { MEASURED } else { COUNTING }, doing);
    }

    fn show(&self, template: &str, doing: &str) {
        let Some(bar) = &self.0 else { return };
        if let Ok(style) = ProgressStyle::with_template(template) {
            bar.set_style(style.progress_chars("=> "));
        }
        bar.set_message(Escaped(doing).to_string());
    }
}

impl Drop for Spinner {
    fn drop(&mut self) {
        self.0.iter().for_each(ProgressBar::finish_and_clear);
    }
}

/// Takes the line away while `print` runs.
pub(super) fn hidden(print: impl FnOnce()) {
    let showing = SHOWING.lock().unwrap_or_else(PoisonError::into_inner).clone();
    match showing.and_then(|bar| bar.upgrade()) {
        Some(bar) => bar.suspend(print),
        None => print(),
    }
}
