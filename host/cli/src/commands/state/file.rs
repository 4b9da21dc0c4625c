//! The file that `state export` writes and `state import` reads: a line of JSON for each value.

use std::collections::BTreeMap;

use base64::{Engine as _, engine::general_purpose::STANDARD};
use farcall_client::hosting::state::Place;
use farcall_wire::text::{Detect, decode};
use serde::Deserialize;
use serde_json::{Deserializer, Value as Json, json};

pub(super) const DEFAULT_BUCKET: &str = "default";

/// Values by key, and then by bucket and name.
pub(super) type Keys = BTreeMap<Option<String>, BTreeMap<(String, String), Vec<u8>>>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Line {
    key: Option<String>,
    #[serde(default)]
    bucket: String,
    name: String,
    value: Option<Json>,
    base64: Option<String>,
}

pub(super) fn line(Place { key, bucket, name }: Place, value: Vec<u8>) -> Json {
    let mut line = json!({ "key": key, "bucket": bucket, "name": name });
    match String::from_utf8(value) {
        Ok(text) => line["value"] = text.into(),
        Err(binary) => line["base64"] = STANDARD.encode(binary.as_bytes()).into(),
    }
    line
}

/// Reads an export, also one that has been through an editor, a shell's redirection or `jq`.
pub(super) fn parse(bytes: Vec<u8>) -> Result<Keys, String> {
    let mut text = decode(&bytes, Detect::ByContent)
        .map_err(|_| "it is neither UTF-8 nor UTF-16; save it as UTF-8")?;
    // Files that are joined bring their byte-order marks along.
    if text.contains("\n\u{feff}") {
        text = text.replace("\n\u{feff}", "\n").into();
    }
    let text = text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}');
    let lines: Result<Vec<Line>, _> = match text.trim_start().starts_with('[') {
        true => serde_json::from_str(text),
        false => Deserializer::from_str(text).into_iter().collect(),
    };
    let mut keys = Keys::new();
    for (at, line) in lines.map_err(|why| why.to_string())?.into_iter().enumerate() {
        let wrong = |why: &str| format!("entry {} ({:?}) {why}", at + 1, line.name);
        let value = match (line.value, line.base64) {
            (Some(Json::String(text)), None) => text.into(),
            (Some(json), None) if may_be_rounded(&json) => {
                return Err(wrong(
                    "has a number too long to read exactly; write the value as a string",
                ));
            }
            (Some(json), None) => json.to_string().into(),
            (None, Some(text)) => STANDARD.decode(text).map_err(|_| wrong("has bad base64"))?,
            _ => return Err(wrong("needs either `value` or `base64`")),
        };
        let place = (bucket(line.bucket), line.name.clone());
        if keys.entry(line.key).or_default().insert(place, value).is_some() {
            return Err(wrong("has the key, bucket and name of an earlier one"));
        }
    }
    Ok(keys)
}

/// A double keeps 15 digits for certain.
fn may_be_rounded(json: &Json) -> bool {
    match json {
        Json::Number(number) if number.is_f64() => number
            .as_f64()
            .is_some_and(|read| read.abs() >= 1e15 || format!("{read:.14e}").parse() != Ok(read)),
        Json::Array(items) => items.iter().any(may_be_rounded),
        Json::Object(fields) => fields.values().any(may_be_rounded),
        _ => false,
    }
}

pub(super) fn bucket(name: String) -> String {
    if name.is_empty() { DEFAULT_BUCKET.into() } else { name }
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    const CLEAN: &str = r#"{"key":null,"bucket":"default","name":"é","value":"[1]"}"#;

    #[test]
    fn a_file_as_people_save_it_reads_like_a_clean_one() {
        let clean = parse(CLEAN.into()).unwrap();
        let pretty = format!("{:#}", serde_json::from_str::<Json>(CLEAN).unwrap());
        let utf16 =
            format!("\u{feff}{CLEAN}\r\n").encode_utf16().flat_map(u16::to_le_bytes).collect();
        let texts = [
            format!("\u{feff}\r\n{CLEAN}\r\n\r\n"),
            format!("\n\u{feff}{CLEAN}"),
            format!(" [{pretty}]"),
            pretty,
            r#"{"name": "é", "value": [1]}"#.into(),
            r#"{"name": "é", "bucket": "", "base64": "WzFd"}"#.into(),
        ];
        for file in texts.map(Vec::from).into_iter().chain([utf16]) {
            assert_eq!(parse(file).unwrap(), clean);
        }
    }

    #[test]
    fn a_bad_file_is_refused_with_the_place() {
        let check = |second: &str, expected: &str| {
            let why = parse(format!("{CLEAN}\n{second}").into()).unwrap_err();
            assert!(why.contains(expected), "{why}");
        };
        check(r#"{"name": "n", "value": {"a": [18446744073709551616]}}"#, "too long");
        check(r#"{"name": "n", "value": 0.12345678901234567890}"#, "too long");
        check(&CLEAN[..20], "line 2");
        check(CLEAN, "entry 2 (\"é\") has the key, bucket and name of an earlier one");
        check(r#"{"name": "a"}"#, "needs either");
        check(r#"{"name": "a", "base64": "?"}"#, "bad base64");
        check(r#"{"name": "a", "buckte": "b", "value": ""}"#, "unknown field `buckte`");
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(7099), failure_persistence: None, ..Default::default()
        })]

        #[test]
        fn any_value_comes_back(
            key: Option<String>,
            bucket in "(?s).{1,8}",
            name in "(?s).{0,8}",
            value in prop_oneof![any::<Vec<u8>>(), "(?s).*".prop_map(Vec::from)],
        ) {
            let place = Place { key: key.clone(), bucket: bucket.clone(), name: name.clone() };
            let read = parse(line(place, value.clone()).to_string().into()).unwrap();
            prop_assert_eq!(read, Keys::from([(key, [((bucket, name), value)].into())]));
        }
    }
}
