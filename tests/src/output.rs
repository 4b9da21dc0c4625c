//! What a command did, with assertions that show all of it when they fail.

use std::fmt;

/// A command that has ended.
#[must_use = "assert something of it, such as `.succeeds()`"]
pub struct Output {
    /// The program and its arguments.
    pub command: String,
    /// The part of stdout that the test has not already read.
    pub stdout: String,
    /// The command's errors and its log.
    pub stderr: String,
    /// The exit code, or `None` if a signal ended the command.
    pub code: Option<i32>,
}

impl Output {
    /// Asserts that the command exited with `code`.
    #[track_caller]
    pub fn exits(&self, code: i32) -> &Self {
        assert_eq!(self.code, Some(code), "wrong exit code\n{self}");
        self
    }

    /// Asserts that the command exited with 0.
    #[track_caller]
    pub fn succeeds(&self) -> &Self {
        self.exits(0)
    }

    /// Asserts that the command succeeded, and printed exactly these lines.
    #[track_caller]
    pub fn prints(&self, lines: &[&str]) -> &Self {
        assert_eq!(self.succeeds().lines(), lines, "wrong stdout\n{self}");
        self
    }

    /// Asserts that the command exited with 1 and `error[KIND]`.
    #[track_caller]
    pub fn fails(&self, kind: &str) -> &Self {
        let label = format!("error[{kind}]: ");
        assert!(self.stderr.lines().any(|line| line.starts_with(&label)), "no {label}\n{self}");
        self.exits(1)
    }

    /// Asserts that stdout holds `text`.
    #[track_caller]
    pub fn shows(&self, text: &str) -> &Self {
        assert!(self.stdout.contains(text), "stdout lacks {text:?}\n{self}");
        self
    }

    /// Asserts that stderr holds `text`.
    #[track_caller]
    pub fn says(&self, text: &str) -> &Self {
        assert!(self.stderr.contains(text), "stderr lacks {text:?}\n{self}");
        self
    }

    /// Asserts that neither stdout nor stderr holds `text`.
    #[track_caller]
    pub fn omits(&self, text: &str) -> &Self {
        let found = self.stdout.contains(text) || self.stderr.contains(text);
        assert!(!found, "the output holds {text:?}\n{self}");
        self
    }

    /// The lines of stdout.
    pub fn lines(&self) -> Vec<&str> {
        self.stdout.lines().collect()
    }

    /// The only line that a command printed, which must have succeeded.
    #[track_caller]
    pub fn line(&self) -> String {
        let [line] = self.succeeds().lines()[..] else { panic!("not one line\n{self}") };
        line.to_owned()
    }

    /// Parses the only [`line`](Self::line) as JSON.
    #[track_caller]
    pub fn json(&self) -> serde_json::Value {
        serde_json::from_str(&self.line()).unwrap_or_else(|why| panic!("{why}\n{self}"))
    }
}

impl fmt::Display for Output {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { command, stdout, stderr, code } = self;
        write!(f, "$ {command:.600}\nexit: {code:?}\n")?;
        write!(f, "--- stdout\n{stdout:.4000}--- stderr\n{stderr:.4000}")
    }
}
