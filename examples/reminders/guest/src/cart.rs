//! What both versions of the cart do.

use std::time::Duration;

use farcall_guest::{Result, alarms, state};

pub const HOUR: Duration = Duration::from_secs(3600);
pub const WEEK: Duration = Duration::from_secs(7 * 24 * 3600);

pub fn add(product: &str, quantity: u32) -> Result<()> {
    state::update("items", |items: &mut u32| *items = items.saturating_add(quantity))?;
    alarms::set("remind", HOUR, product.as_bytes());
    alarms::set("expire", WEEK, &[]);
    Ok(())
}

pub fn contents() -> Result<(u32, Vec<String>)> {
    Ok((state::get("items")?.unwrap_or(0), state::get("messages")?.unwrap_or_default()))
}

pub fn ring(alarm: &str, payload: &[u8]) -> Result<()> {
    let message = if alarm == "remind" {
        format!("you left {} in your cart", String::from_utf8_lossy(payload))
    } else {
        state::names()?.iter().try_for_each(|name| state::delete(name))?;
        "your cart has expired".to_owned()
    };
    state::update("messages", |messages: &mut Vec<String>| messages.push(message))
}
