//! EXPR, as the command line and schedules parse it.

#![no_main]

libfuzzer_sys::fuzz_target!(|text: &str| {
    if let Err(error) = farcall_expr::parse(text) {
        assert!(error.column(text) <= text.chars().count() + 1);
        assert!(error.snippet(text)[1].ends_with('^'));
    }
});
