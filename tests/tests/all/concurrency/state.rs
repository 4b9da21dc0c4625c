//! A step's writes are one transaction, and nothing leaves an instance before they are on disk.

use super::*;

#[tokio::test]
async fn calls_that_have_read_state_and_wait_do_not_hold_up_the_one_that_wakes_them() {
    on_each_host(async |host| {
        let (_, waits) = bind_flow(&host, "", &[]).await;
        done(waits.set(1)).await;
        let write = async {
            until_running(&waits, 20).await;
            done(waits.set(2)).await;
        };
        let (seen, ()) =
            tokio::join!(join_all((0..20).map(|_| done(waits.wait_for_change()))), write);
        assert_eq!(seen, [(1, 2); 20]);
    })
    .await;
}

#[tokio::test]
async fn a_trap_undoes_its_own_step_and_fails_every_call_of_the_instance() {
    on_each_host(async |host| {
        let (_, waits) = bind_flow(&host, "", &[]).await;
        let ticks = ticking(&waits).await;
        let crash = async {
            until_running(&waits, 2).await;
            failure(waits.set_twice_and_crash(1, 2)).await
        };
        let kinds = tokio::join!(failure(waits.sleep(u32::MAX)), crash);
        assert_eq!(kinds, (ErrorKind::Trap, ErrorKind::Trap));
        assert_eq!(failure_of(ticks).await.kind(), ErrorKind::Trap);
        assert_eq!(done(waits.get()).await, 1);
    })
    .await;
}

#[tokio::test]
async fn no_item_or_reply_is_seen_whose_write_a_kill_then_loses() {
    on_each_host(async |mut host| {
        bind_flow(&host, "", &[]).await;
        for round in 0..8 {
            let mut options = host.client_options();
            options.retry_for = Duration::ZERO;
            let waits: Waits = done(Client::new(options).lookup("flow")).await;
            let (start, seen) = (done(waits.get()).await, std::cell::Cell::new(0));
            let read = async {
                let Ok(mut items) = waits.increments().await else { return };
                while let Some(Ok(item)) = items.next().await {
                    seen.set(item.max(seen.get()));
                }
            };
            let call = async {
                while let Ok(reply) = waits.increment_slowly().await {
                    seen.set(reply.max(seen.get()));
                }
            };
            let kill = async {
                until("writes", async || seen.get() > start + 7 * round).await;
                host.kill9().await;
            };
            in_time("the kill", async { tokio::join!(read, call, kill) }).await;
            host.restart().await;
            let stored = done(host.lookup::<Waits>("flow").await.get()).await;
            assert!(stored >= seen.get(), "{} was seen, and {stored} is stored", seen.get());
        }
    })
    .await;
}

#[tokio::test]
async fn an_idempotency_key_covers_a_call_of_many_steps_and_is_refused_for_a_stream() {
    on_each_host(async |mut host| {
        bind_flow(&host, "", &[]).await;
        let keyed = ["--idempotency-key", "k", "increment-slowly()"];
        host.call("flow", &keyed).await.prints(&["1"]);
        host.restart().await;
        host.call("flow", &keyed).await.prints(&["1"]);
        host.call("flow", &["get()"]).await.prints(&["1"]);
        host.call("flow", &["--idempotency-key", "s", "count(1)"]).await.exits(1).says("stream");
    })
    .await;
}

#[tokio::test]
async fn a_guest_can_tell_a_broken_stream_from_one_that_ended() {
    on_each_host(async |host| {
        let (_, waits) = bind_flow(&host, "", &[]).await;
        assert_eq!(done(waits.store_sum(vec![1, 2].into())).await, 3);
        let (writer, numbers) = Stream::channel();
        done(writer.write(10)).await;
        writer.fail(ErrorKind::Storage.error("the disk broke"));
        let error = in_time("a call", waits.store_sum(numbers)).await.unwrap_err();
        assert!(format!("{error:?}").contains("the disk broke"), "{error:?}");
        until_running(&waits, 0).await;
        assert_eq!(done(waits.get()).await, 3);
    })
    .await;
}
