//! A call whose types must be converted, against the same call with the service's own.

use crate::{
    Result,
    guests::orders,
    host::Host,
    report::Report,
    timing::{Scale, Spread, time_checked},
};

/// A later version, whose `order` has one more field.
mod later {
    farcall_client::bindgen!({ inline: "package bench:echo@0.1.1; interface echo {
        record order { id: u64, customer: string, coupon: option<string>, quantity: u32, price: f64, tags: list<string> }
        orders: func(batch: list<order>) -> list<order>;
    }" });
}

pub async fn run(scale: Scale, report: &mut Report) -> Result {
    let host = Host::start()?;
    let (exact, batch) = (host.echo().await?, orders(100));
    let converted: later::Echo = host.client.lookup("echo").await?;
    let grown = Vec::from_iter(orders(100).into_iter().map(|it| later::Order {
        id: it.id,
        customer: it.customer,
        coupon: None,
        quantity: it.quantity,
        price: it.price,
        tags: it.tags,
    }));
    let [mut same, mut other]: [Spread; 2] = Default::default();
    for _ in scale.rounds() {
        same.push(scale.alone(|| time_checked(|| exact.orders(&batch), &batch)).await?.p50_us);
        other.push(scale.alone(|| time_checked(|| converted.orders(&grown), &grown)).await?.p50_us);
    }
    report.say(format!(
        "100 `orders` take {same} µs with the service's types, and {other} µs with one more field."
    ));
    report.under(
        "100 `orders`, converted both ways: time against an exact call",
        other.median() / same.median(),
        1.5,
        "×",
    );
    Ok(())
}
