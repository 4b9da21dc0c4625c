//! Asks many slow origins at once, and takes as long as the slowest.

use std::time::Duration;

use farcall_guest::futures::future::join_all;
use farcall_guest::{http, task};

farcall_guest::service!(Survey, path: "../wit");

const PATIENCE: Duration = Duration::from_secs(10);

struct Survey;

async fn status_of(url: &str) -> Result<u16, String> {
    let response = task::timeout(PATIENCE, http::get_async(url)).await;
    Ok(response.ok_or("it did not answer in time")??.status)
}

impl Guest for Survey {
    async fn ask(urls: Vec<String>) -> Vec<Result<u16, String>> {
        join_all(urls.iter().map(|url| status_of(url))).await
    }
}
