//! The form's editor for each type.

use super::*;

#[tokio::test]
async fn its_form_calls_functions_of_any_type_and_methods_too() {
    let Some(browser) = Browser::start().await else { return };
    let site = Site::start(TestHost::start().lease("10m").bind("kinds").bind("counters")).await;
    sign_in(&browser, &site, &site.token()).await;
    browser.click("a[href='#service=kinds']").await;
    browser.pick(&field("Function"), "echo-person").await;
    browser.click(&field("value.note is given")).await;
    browser.click(&field("add to value.tags")).await;
    for (name, text) in
        [("name", "Åsa"), ("age", "7"), ("note", "hi"), ("home.y", "-2"), ("tags[]", "t")]
    {
        browser.type_in(&field(&format!("value.{name}")), text).await;
    }
    let home = json!({ "x": 0, "y": -2 });
    call_shows(
        &browser,
        json!({ "name": "Åsa", "age": 7, "note": "hi", "home": home, "tags": ["t"] }),
    )
    .await;
    browser.type_in(&field("value.age"), "00").await;
    browser.click(CALL).await;
    browser.until_shown("#outcome", "value.age: expected u8, found 700").await;
    browser.screenshot("form").await;

    browser.pick(&field("Function"), "echo-mixed").await;
    browser.pick(&field("value"), "whole").await;
    browser.type_in(&field("value.whole"), "9007199254740993").await;
    call_shows(&browser, json!({ "whole": "9007199254740993" })).await;
    browser.pick(&field("Function"), "echo-access").await;
    browser.click(&field("value.run")).await;
    call_shows(&browser, json!(["run"])).await;
    // Each form, left as it starts, makes values of its function's types.
    for (function, expected) in [
        ("echo-tuple", json!([0, "", 0])),
        ("echo-bare-result", json!({ "ok": null })),
        ("echo-nested-option", Json::Null),
        ("echo-colour", json!("red")),
        ("echo-bytes", json!("")),
    ] {
        browser.pick(&field("Function"), function).await;
        call_shows(&browser, expected).await;
    }

    browser.click("a[href='#service=counters']").await;
    browser.until_shown("#wit", "resource counter").await;
    browser.pick(&field("Function"), "counter.zero").await;
    browser.click(CALL).await;
    browser.until_shown("#outcome", "farcall://").await;
    browser.pick(&field("Function"), "counter.increment").await;
    call_shows(&browser, json!(1)).await;
    assert_eq!(browser.errors().await, [] as [Json; 0]);
}

/// Calls `function` with `text` in its one field, and waits for `expected` in what it shows.
async fn check(browser: &Browser, function: &str, text: &str, expected: &str) -> String {
    browser.pick(&field("Function"), "nothing").await;
    browser.pick(&field("Function"), function).await;
    browser.type_in(&field("value"), text).await;
    browser.click(CALL).await;
    browser.until_shown(RESULT, expected).await;
    browser.text(RESULT).await
}

#[tokio::test]
async fn numbers_and_bytes_arrive_as_they_were_typed() {
    let Some(browser) = Browser::start().await else { return };
    let site = Site::with("kinds").await;
    open_form(&browser, &site, "kinds", "nothing").await;
    for (function, text, expected) in [
        ("echo-f64", "100000000000000000000", "100000000000000000000"),
        ("echo-f64", "-0.0", "-0.0"),
        ("echo-f32", "-0", "-0.0"),
        ("echo-f64", ".5e1", "5"),
        ("echo-f64", "NaN", "\"NaN\""),
        ("echo-u64", "9007199254740993.0", "\"9007199254740993\""),
        ("echo-u64", "1e19", "\"10000000000000000000\""),
        ("echo-s64", "-9223372036854775808", "\"-9223372036854775808\""),
        ("echo-bytes", "[1, 2, 3]", "\"AQID\""),
        ("echo-bytes", "AQID", "\"AQID\""),
    ] {
        assert_eq!(check(&browser, function, text, expected).await, expected);
    }
    for (function, text) in [
        ("echo-u64", "9007199254740992.5"),
        ("echo-u32", "1.00000000000000000001"),
        ("echo-f64", "1e999"),
        ("echo-bytes", "[1, 256]"),
    ] {
        check(&browser, function, text, "error[type-mismatch]").await;
    }
}

#[tokio::test]
async fn variants_enums_flags_bools_and_chars_have_editors() {
    let Some(browser) = Browser::start().await else { return };
    let site = Site::with("kinds").await;
    open_form(&browser, &site, "kinds", "echo-mixed").await;
    call_shows(&browser, json!("nothing")).await;
    browser.pick(&field("value"), "at").await;
    browser.type_in(&field("value.at.x"), "4").await;
    call_shows(&browser, json!({ "at": { "x": 4, "y": 0 } })).await;
    browser.pick(&field("value"), "text").await;
    call_shows(&browser, json!({ "text": "" })).await;

    browser.pick(&field("Function"), "echo-err-only").await;
    browser.pick(&field("value"), "err").await;
    browser.pick(&field("value.err"), "blue").await;
    call_shows(&browser, json!({ "err": "blue" })).await;

    browser.pick(&field("Function"), "echo-access").await;
    for flag in ["run", "write", "read", "write"] {
        browser.click(&field(&format!("value.{flag}"))).await;
    }
    call_shows(&browser, json!(["read", "run"])).await;

    browser.pick(&field("Function"), "echo-bool").await;
    call_shows(&browser, json!(false)).await;
    browser.click(&field("value")).await;
    call_shows(&browser, json!(true)).await;

    check(&browser, "echo-char", "é", "\"é\"").await;
    check(&browser, "echo-char", "ab", "expected char").await;
    assert_eq!(browser.errors().await, [] as [Json; 0]);
}
