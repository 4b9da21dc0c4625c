//! A filter. It reads only as fast as its reader takes the output, so it holds one chunk at a time.

use farcall_guest::{StreamReader, StreamResult, task};

farcall_guest::service!(Filter, path: "../wit");

const CHUNK: usize = 256 << 10;

struct Filter;

impl Guest for Filter {
    async fn upper(mut input: StreamReader<u8>) -> StreamReader<u8> {
        let (mut writer, output) = wit_stream::new();
        task::spawn(async move {
            loop {
                let (status, mut chunk) = input.read(Vec::with_capacity(CHUNK)).await;
                chunk.make_ascii_uppercase();
                let unwritten = writer.write_all(chunk).await;
                if status == StreamResult::Dropped || !unwritten.is_empty() {
                    break;
                }
            }
        });
        output
    }
}
