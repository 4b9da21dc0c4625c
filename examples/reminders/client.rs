//! A client that is built against the first version of the carts, and is never rebuilt.

use std::env;

farcall_client::bindgen!("../examples/reminders/wit");

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut args = env::args().skip(1);
    let (cart, product) =
        args.next().zip(args.next()).ok_or("usage: reminders-client CART PRODUCT")?;
    let cart: Cart = farcall_client::lookup(&cart).await?;
    let summary = cart.add(&Order { product, quantity: 1 }).await??;
    println!("the cart holds {}", summary.items);
    Ok(())
}
