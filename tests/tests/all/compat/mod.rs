//! The checkout against a release. `cargo xtask compat` builds the release, and runs the tests that
//! are marked `#[ignore]` here.

mod api;
mod hosts;

/// A path that `cargo xtask compat` passes in `variable`.
fn given(variable: &str) -> String {
    std::env::var(variable)
        .unwrap_or_else(|_| panic!("{variable} is not set; run `cargo xtask compat`"))
}
