//! Carts that remind their owner after an hour, and expire after a week.

mod cart;

use exports::example::reminders::cart::{Guest, Order, Summary};
use exports::farcall::alarms::handler;

farcall_guest::service!(Cart, path: "../wit");

struct Cart;

impl Guest for Cart {
    fn add(order: Order) -> Result<Summary, String> {
        cart::add(&order.product, order.quantity)?;
        Self::look()
    }

    fn look() -> Result<Summary, String> {
        let (items, messages) = cart::contents()?;
        Ok(Summary { items, messages })
    }
}

impl handler::Guest for Cart {
    fn ring(name: String, payload: Vec<u8>, _attempt: u32) -> Result<(), String> {
        Ok(cart::ring(&name, &payload)?)
    }
}

#[cfg(test)]
mod tests {
    use farcall_guest::testing::advance;

    use super::*;

    fn messages_after(time: std::time::Duration) -> Vec<String> {
        advance(time).iter().for_each(|(name, payload)| cart::ring(name, payload).unwrap());
        Cart::look().unwrap().messages
    }

    #[test]
    fn each_order_puts_the_reminder_off() {
        for product in ["tea", "jam"] {
            Cart::add(Order { product: product.into(), quantity: 1 }).unwrap();
            assert!(messages_after(cart::HOUR / 3 * 2).is_empty());
        }
        assert_eq!(messages_after(cart::HOUR), ["you left jam in your cart"]);
        assert_eq!(messages_after(cart::WEEK), ["your cart has expired"]);
    }
}
