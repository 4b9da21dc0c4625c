//! Calls on an object that an earlier call has yet to return.

use farcall_client::Ran;

use super::*;

#[tokio::test]
async fn four_dependent_calls_take_one_round_trip() -> Result<()> {
    let host = TestHost::start().bind("bank").await;
    let proxy = Proxy::to(&host.address()).await;
    proxy.delay(Duration::from_millis(50));
    proxy.stall_receiving_after(0);

    let bank = host.client().lookup::<Bank>(&proxy.url("bank")).pipeline();
    let account = bank.open_account("Ada").pipeline();
    let (deposit, balance) = (account.deposit(100).start(), account.balance().start());

    // All four go out before one byte comes back, and all are answered with no byte more going out.
    let last_was_sent = async || proxy.sent().windows(7).any(|bytes| bytes == b"balance");
    until("the last call to be sent", last_was_sent).await;
    assert!(proxy.received().is_empty());
    proxy.stall_sending_after(0);
    proxy.stall_receiving_after(1 << 20);
    assert_eq!((deposit.await?, balance.await?), (Ok(100), 100));
    assert_eq!(proxy.connections(), 1);
    Ok(())
}

#[tokio::test]
async fn a_promised_object_may_be_an_argument_and_is_freed_like_any_other() -> Result<()> {
    let host = embedded(&["bank"]).await;
    let remote = Client::new(listen(&host).await);
    for client in [&remote, host.client()] {
        let bank = client.lookup::<Bank>("bank").pipeline();
        let (ada, bob) = (bank.open_account("Ada").pipeline(), bank.open_account("Bob").pipeline());
        let deposit = ada.deposit(100).start();
        let transfer = bank.transfer(&ada, &bob, 30).start();
        assert_eq!((deposit.await?, transfer.await?, bob.balance().await?), (Ok(100), Ok(()), 30));

        let real: Account = ada.reference().resolve().await?.cast().await?;
        drop((ada, bob));
        until("one account to close", async || bank.accounts().await == Ok(1)).await;
        assert_eq!(real.balance().await?, 70);
        drop(real);
        until("both to close", async || bank.accounts().await == Ok(0)).await;
    }
    until_leases(&remote, (0, 0)).await;
    until_leases(host.client(), (0, 0)).await;
    Ok(())
}

#[tokio::test]
async fn calls_keep_their_order_while_a_promise_settles() -> Result<()> {
    let host = TestHost::start().bind("counters").await;
    let counters: Counters = host.lookup("counters").await;
    let (counter, mut calls) = (counters.new_counter(0).pipeline(), Vec::new());
    for _ in 0..500 {
        calls.push(counter.increment().start());
        tokio::task::yield_now().await;
    }
    assert_eq!(futures_util::future::try_join_all(calls).await?, Vec::from_iter(1..=500));
    Ok(())
}

#[tokio::test]
async fn a_pipelined_call_fails_unrun_if_its_parent_gives_no_object() -> Result<()> {
    let host = TestHost::start().bind("bank").await;
    let client = host.client();
    let missing = client.lookup::<Bank>("bnak").pipeline().open_account("Ada").pipeline();
    assert_eq!(fails(missing.deposit(1).await, ErrorKind::NotBound).ran(), Ran::No);

    let bank: Bank = client.lookup("bank").await?;
    let (ada, nameless) = (bank.open_account("Ada").pipeline(), bank.open_account("").pipeline());
    let deposit = ada.deposit(100).start();
    let (direct, as_argument) =
        (nameless.deposit(1).start(), bank.transfer(&ada, &nameless, 30).start());
    fails(direct.await, ErrorKind::NoSuchObject);
    fails(as_argument.await, ErrorKind::NoSuchObject);
    assert_eq!((deposit.await?, ada.balance().await?), (Ok(100), 100));

    drop((missing, ada, nameless));
    until_leases(&client, (0, 1)).await;
    Ok(())
}
