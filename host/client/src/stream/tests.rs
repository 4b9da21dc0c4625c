use farcall_wire::{ErrorKind, Type, Writer as _, arbitrary::seeded, protocol::Budget, stream};
use futures_util::{FutureExt as _, StreamExt as _, future::join_all, stream::iter};
use proptest::prelude::*;

use super::*;
use crate::{
    Call, Reference, Reply, blocking,
    typed::codec::{Decode as _, Encode, Encoder, decode_with},
};

fn encoded(value: &impl Encode) -> Payload {
    let mut out = Encoder::default();
    value.encode(&mut out);
    out.finish()
}

fn stream_of(item: Type) -> Type {
    Type::Stream(Some(item.into()))
}

async fn read(source: &Reference, number: u64) -> Result<Reply> {
    let mut bytes = Vec::new();
    bytes.put_unsigned(number);
    let arguments = Payload { bytes: bytes.into(), references: Vec::new() };
    source.call(Call::new(stream::READ.signature().clone(), arguments)).await
}

proptest! {
    #![proptest_config(seeded(256))]

    #[test]
    fn streams_of_streams_are_made_and_collected_without_loss(value: Vec<Option<Vec<String>>>) {
        let ty = stream_of(Type::Option(stream_of(Type::String).into()));
        let made = make_streams([&ty], &encoded(&value)).unwrap();
        let (reading, room) = (Reading::default(), Budget::new(usize::MAX));
        let collected = blocking::wait(collect_streams(&ty, made, &reading, &room)).unwrap();
        prop_assert_eq!(collected.bytes, encoded(&value).bytes);
    }

    #[test]
    fn any_bytes_for_a_batch_give_items_or_a_failure(bytes: Vec<u8>) {
        let count = bytes.first().copied();
        let batch = Payload { bytes: bytes.into(), references: Vec::new() };
        let source = encoded(&export_stream(iter([Ok(batch)]).boxed()));
        let words: Stream<String> = decode_with(&source, Stream::decode).unwrap();
        if let (Ok(words), Some(count @ ..128)) = (blocking::wait(words.into_vec()), count) {
            prop_assert_eq!(words.len(), usize::from(count));
        }
    }
}

#[tokio::test]
async fn reads_are_answered_in_the_order_of_their_numbers() {
    let batches = (1..=3_u32).map(|number| Ok(encoded(&vec![number])));
    let source = export_stream(iter(batches).boxed());
    let replies = join_all([3, 1, 2, 0].map(|number| read(&source, number))).await;
    let bytes = Vec::from_iter(replies.into_iter().map(|reply| reply.unwrap().result.bytes));
    assert_eq!(bytes, [&[0][..], &[1, 2], &[1, 3], &[1, 1]]);
    assert_eq!(read(&source, 0).await.err().unwrap().kind(), ErrorKind::NoSuchObject);
}

#[tokio::test]
async fn a_read_that_is_given_up_ends_the_stream_for_its_writer() {
    let (writer, numbers) = Stream::<u32>::channel();
    let source = encoded(&numbers).references.remove(0);
    assert!(read(&source, 0).now_or_never().is_none());
    assert!(writer.write(1).await.is_err());
}

#[tokio::test]
async fn a_failure_follows_the_items_and_nothing_follows_it() {
    let (writer, mut numbers) = Stream::channel();
    writer.write(1).await.unwrap();
    writer.fail(ErrorKind::Storage.error("it broke"));
    assert_eq!(numbers.next().await.unwrap().unwrap(), 1);
    assert!(numbers.next().await.unwrap().is_err() && numbers.next().await.is_none());
}

#[tokio::test]
async fn an_endless_stream_is_collected_only_until_its_room_is_full() {
    let (endless, room) = (encoded(&Stream::new(iter(0_u32..))), Budget::new(1 << 20));
    let collected =
        collect_streams(&stream_of(Type::U32), endless, &Reading::default(), &room).await;
    assert_eq!((collected.err().unwrap().kind(), room.used()), (ErrorKind::Limit, 0));
}
