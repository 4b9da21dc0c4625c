//! Confines the benchmark, and every process that it starts, to one core.

use std::process::Command;

use crate::{Result, process::field};

/// Gives the other cores back on drop.
pub struct OneCore {
    allowed: String,
}

impl OneCore {
    pub fn pin() -> Result<Self> {
        let allowed = field("/proc/self/status", "Cpus_allowed_list")?;
        allow(allowed.split(['-', ',']).next().unwrap_or_default())?;
        Ok(Self { allowed })
    }
}

impl Drop for OneCore {
    fn drop(&mut self) {
        // The section fails by this panic. Otherwise later ones would be slow for no stated reason.
        allow(&self.allowed).expect("the cores that were allowed before can be allowed again");
    }
}

fn allow(cores: &str) -> Result {
    let mut taskset = Command::new("taskset");
    taskset.args(["--all-tasks", "--cpu-list", "--pid", cores, &std::process::id().to_string()]);
    let output = taskset.output().map_err(|why| format!("cannot run taskset: {why}"))?;
    // It also fails if a thread ends meanwhile, so the outcome is read back.
    if field("/proc/self/status", "Cpus_allowed_list")? != cores {
        return Err(String::from_utf8_lossy(&output.stderr).into());
    }
    Ok(())
}
