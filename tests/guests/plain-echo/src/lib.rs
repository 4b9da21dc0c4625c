//! The work of the `echo` guest with wit-bindgen alone, and nothing of farcall's.

use exports::bench::echo::echo::{Guest, Order};

wit_bindgen::generate!({ path: "../../../bench/wit" });

struct Echo;
export!(Echo);

impl Guest for Echo {
    fn add(a: i32, b: i32) -> i32 {
        a.wrapping_add(b)
    }

    fn bytes(data: Vec<u8>) -> Vec<u8> {
        data
    }

    fn orders(batch: Vec<Order>) -> Vec<Order> {
        batch
    }
}
