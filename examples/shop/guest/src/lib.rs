//! The server `orders`, written again as a component. It calls `stock`, which stays in Java.

use exports::java::orders::orders::{Guest, Order, SoldOutError};
use java::{orders::types::SoldOutException, stock::stock};

farcall_guest::service!(Orders, path: "../wit");

struct Orders;

impl Guest for Orders {
    fn place(
        item: Option<String>,
        count: i32,
        due: Option<String>,
    ) -> Result<Option<Order>, SoldOutError> {
        if stock::take(item.as_deref(), count) {
            return Ok(Some(Order { item, count, due }));
        }
        let message = Some(format!("only {} left", stock::left(item.as_deref())));
        Err(SoldOutError::SoldOutException(SoldOutException { message }))
    }
}
