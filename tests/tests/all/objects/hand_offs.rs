//! A reference that passes from its home, through a client, to a third party. Each host is a process,
//! because the objects of one process find each other by id.

use farcall_client::hosting::prelude::*;

use super::*;

struct Triangle {
    home: TestHost,
    /// What a reference says its home is.
    advertised: Proxy,
    third: TestHost,
    client: Client,
    counters: Counters,
}

impl Triangle {
    async fn new(may_dial: bool) -> Result<Self> {
        let ((home, advertised), third) =
            tokio::join!(advertised_through_proxy("counters"), TestHost::start().into_future());
        let peer = if may_dial { advertised.address() } else { third.address() };
        third
            .bind_with("keeper", "keeper", &format!("[allow]\npeers = ['farcall://{peer}']"), &[])
            .await;
        let client = third.client();
        let counters = client.lookup(&home.url("counters")).await?;
        Ok(Self { home, advertised, third, client, counters })
    }

    /// Hands a counter over, and lets go of it while it is on its way.
    async fn hand_over(&self) -> Result<(Keeper, Proxy)> {
        let road = Proxy::to(&self.third.address()).await;
        let keeper: Keeper = self.client.lookup(&road.url("keeper")).await?;
        road.stall_sending_after(0);
        let sent = keeper.keep_counter(&self.counters.new_counter(5).await?).start();
        assert_eq!(self.counters.live().await?, 1);
        road.resume();
        sent.await?;
        Ok((self.third.lookup("keeper").await, road))
    }
}

#[tokio::test]
async fn without_peers_calls_go_through_whoever_handed_the_reference_over() -> Result<()> {
    let all = Triangle::new(false).await?;
    let (keeper, _road) = all.hand_over().await?;
    assert_eq!((keeper.bump().await?, all.counters.live().await?), (Ok(6), 1));
    assert_eq!(all.client.leases().0, 1);

    keeper.forget().await?;
    until_live(&all.counters, 0).await;
    until_leases(&all.client, (0, 1)).await;
    assert_eq!(all.advertised.connections(), 0);
    Ok(())
}

#[tokio::test]
async fn without_peers_the_reference_ends_with_its_relay_and_nothing_is_dialled() -> Result<()> {
    let all = Triangle::new(false).await?;
    let (keeper, _road) = all.hand_over().await?;
    all.client.close().await;
    all.home.until_prints("counters", "live()", "0").await;
    met(keeper.bump().await, ErrorKind::Unreachable);
    assert_eq!(all.advertised.connections(), 0);
    Ok(())
}

#[tokio::test]
async fn with_peers_the_third_party_takes_a_lease_of_its_own() -> Result<()> {
    let all = Triangle::new(true).await?;
    let (keeper, _road) = all.hand_over().await?;
    until_leases(&all.client, (0, 1)).await;
    all.client.close().await;
    assert_eq!((keeper.bump().await?, all.advertised.connections()), (Ok(6), 1));

    keeper.forget().await?;
    all.home.until_prints("counters", "live()", "0").await;
    Ok(())
}

#[tokio::test]
async fn a_home_that_cannot_be_dialled_is_reached_through_the_relay() -> Result<()> {
    let all = Triangle::new(true).await?;
    all.advertised.refuse(true);
    let (keeper, _road) = all.hand_over().await?;
    assert_eq!(keeper.bump().await?, Ok(6));
    Ok(())
}

#[tokio::test]
async fn a_client_dials_the_home_of_a_reference_unless_told_not_to() -> Result<()> {
    for dials in [false, true] {
        let mut all = Triangle::new(false).await?;
        let _held = all.hand_over().await?;
        let mut options = all.third.client_options();
        options.dial_third_parties = dials;
        let keeper: Keeper = Client::new(options).lookup("keeper").await?;
        let counter = keeper.give_counter().await?.unwrap();
        assert_eq!((counter.get().await?, all.advertised.connections()), (5, usize::from(dials)));

        all.third.kill9().await;
        assert_eq!(counter.get().await.is_ok(), dials);
    }
    Ok(())
}

#[tokio::test]
async fn a_reference_that_comes_home_is_the_original() -> Result<()> {
    let all = Triangle::new(false).await?;
    let keeper: Keeper = all.client.lookup("keeper").await?;
    let counter = all.counters.new_counter(5).await?;
    keeper.keep_counter(&counter).await?;
    let other: Keeper = all.third.lookup("keeper").await;
    let back = other.give_counter().await?.unwrap();
    assert_eq!(back, counter);
    assert_eq!(all.counters.consume(&back).await?, 5);

    let callback = Ear::open().callback();
    keeper.keep(&callback).await?;
    let back = other.give().await?.unwrap();
    assert!(back == callback && back.reference().unexport());
    Ok(())
}
