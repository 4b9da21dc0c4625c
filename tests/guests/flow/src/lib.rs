//! A service with async functions, streams and futures.

mod abuse;
mod values;
mod waits;

use farcall_guest::{StreamReader, StreamWriter, task};

farcall_guest::service!(Flow);

struct Flow;

/// A stream that `write` fills after the call has returned.
fn stream<T: wit_stream::StreamPayload>(
    write: impl AsyncFnOnce(StreamWriter<T>) + 'static,
) -> StreamReader<T> {
    let (writer, reader) = wit_stream::new();
    task::spawn(async move { write(writer).await });
    reader
}

fn stream_of<T: wit_stream::StreamPayload>(items: impl Iterator<Item = T>) -> StreamReader<T> {
    let items = items.collect();
    stream(async |mut writer| drop(writer.write_all(items).await))
}

async fn sleep(milliseconds: u32) {
    task::sleep(std::time::Duration::from_millis(milliseconds.into())).await;
}
