//! The runtime's `policy` module, as far as its rules go.

#[path = "../../../host/runtime/src/policy/error.rs"]
mod error;
#[path = "../../../host/runtime/src/policy/rule/mod.rs"]
mod rule;

use error::Mistake;
use rule::{Endpoint, Location, PeerRule, UrlRule, parse_host};
use url::Url;

pub fn check(text: &str) {
    check_round_trip(text, UrlRule::for_code);
    check_round_trip(text, Endpoint::for_tcp);
    check_round_trip(text, PeerRule::parse);
    check_round_trip(text, rule::parse_network);

    let (Some(checked), Ok(dialled)) = (Location::parse(text), Url::parse(text)) else { return };
    if matches!(dialled.scheme(), "http" | "https") {
        assert_eq!(dialled.host_str().and_then(parse_host).as_ref(), Some(checked.host()));
        assert_eq!(dialled.port_or_known_default(), Some(checked.port()));
        let narrow = UrlRule::for_http("http://a/v1/").unwrap();
        let tidied = Location::parse(dialled.as_str()).unwrap();
        assert!(!narrow.matches(&checked) || narrow.matches(&tidied));
    }
    assert!(UrlRule::for_code(&checked.narrowest_rule()).unwrap().matches(&checked));
}

/// A rule must parse back from its text, since a descriptor stores that.
fn check_round_trip<R: ToString + PartialEq + std::fmt::Debug>(
    text: &str,
    parse: fn(&str) -> Result<R, Mistake>,
) {
    if let Ok(rule) = parse(text) {
        assert_eq!(parse(&rule.to_string()).unwrap(), rule);
    }
}
