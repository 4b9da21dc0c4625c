//! The next version of the carts, which takes a coupon.

#[path = "../../guest/src/cart.rs"]
mod cart;

use exports::example::reminders::cart::{Guest, Order, Summary};
use exports::farcall::alarms::handler;
use farcall_guest::state;

farcall_guest::service!(Cart, path: "../wit-v2");

struct Cart;

impl Guest for Cart {
    fn add(order: Order) -> Result<Summary, String> {
        cart::add(&order.product, order.quantity)?;
        if let Some(coupon) = &order.coupon {
            state::set("coupon", coupon)?;
        }
        Self::look()
    }

    fn look() -> Result<Summary, String> {
        let (items, messages) = cart::contents()?;
        Ok(Summary { items, coupon: state::get("coupon")?, messages })
    }
}

impl handler::Guest for Cart {
    fn ring(name: String, payload: Vec<u8>, _attempt: u32) -> Result<(), String> {
        Ok(cart::ring(&name, &payload)?)
    }
}
