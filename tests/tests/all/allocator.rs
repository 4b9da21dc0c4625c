//! The guest SDK's allocator, whose small blocks the host takes by itself.

use farcall_tests::{TestHost, guests};

mod shelf {
    farcall_client::bindgen!("guests/shelf/wit");
}

#[tokio::test]
async fn arguments_may_be_kept_grown_and_freed_in_any_order_and_none_leaks() {
    let mark = b"farcall-free-lists-1";
    assert!(guests::bytes("shelf").windows(mark.len()).any(|it| it == mark), "it has not opted in");
    let host = TestHost::start().config("[group.apart]\nprocess = true").await;
    host.bind("here", "shelf", &[]).await;
    host.bind("apart/shelf", "shelf", &["--group", "apart"]).await;
    for name in ["here", "apart/shelf"] {
        churn(&host.lookup(name).await).await;
    }
}

async fn churn(shelf: &shelf::Shelf) {
    let mut seed = 1_u64;
    let mut below = |bound: usize| {
        seed = seed.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        (seed >> 33) as usize % bound
    };
    let (mut expected, mut warm) = (vec![String::new(); 256], 0);
    // The messages come to over 4 MB, and a slot may keep a string of any of them.
    for round in 0..300 {
        let texts = Vec::from_iter((0..below(600)).map(|_| {
            let letter = char::from(b'a' + below(26) as u8).to_string();
            (below(256) as u8, letter.repeat(below(160).saturating_sub(20)))
        }));
        let is_change = round % 3 == 2;
        for (slot, text) in &texts {
            let kept = &mut expected[usize::from(*slot)];
            match is_change {
                true if text.is_empty() => kept.truncate(kept.len() / 2),
                true => kept.push_str(text),
                false => kept.clone_from(text),
            }
        }
        match is_change {
            true => shelf.change(&texts).await.unwrap(),
            false => shelf.put(&texts).await.unwrap(),
        }
        assert_eq!(shelf.texts().await.unwrap(), expected, "in round {round}");
        if round == 50 {
            warm = shelf.pages().await.unwrap();
        }
    }
    let pages = shelf.pages().await.unwrap();
    assert!(pages <= warm + 4, "its memory grew from {warm} pages to {pages}");
}
