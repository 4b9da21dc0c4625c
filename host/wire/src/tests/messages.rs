use std::collections::HashMap;

use bytes::Bytes;
use proptest::{collection::vec, prelude::*, sample::select};

use super::taking;
use crate::{
    ErrorKind, Named, Type,
    arbitrary::seeded,
    protocol::{
        Assembly, Body, Budget, Credit, Frame, Head, Lengths, MAX_CALLS, MAX_NESTED_CALLS,
        MessageId, Outbox, ReceivedSignatures, ReplyHead, SentSignatures,
    },
};

/// The frames in `bytes`, which end with a whole one.
pub(super) fn frames(mut bytes: &[u8]) -> impl Iterator<Item = Frame<'_>> {
    std::iter::from_fn(move || {
        let size = Frame::measure(bytes).unwrap()?;
        Some(Frame::parse(bytes.split_off(..size).unwrap()).unwrap())
    })
}

/// An outbox whose keep-alive values are its messages' ids, and the end that reads it.
struct Pipe {
    outbox: Outbox<u64>,
    budget: Budget,
    heads: Vec<u64>,
    arriving: HashMap<u64, Assembly>,
    whole: Vec<(u64, Body)>,
}

impl Pipe {
    fn new() -> Self {
        let (outbox, heads, arriving, whole) = Default::default();
        Self { outbox, budget: Budget::new(usize::MAX), heads, arriving, whole }
    }

    fn send(&mut self, id: u64, envelope: usize, values: usize) {
        let head = ReplyHead { id, failed: false, lengths: Lengths { envelope, values } };
        let mut body = pattern(id, envelope + values);
        self.outbox.push_message(Head::Reply(head), &body.split_to(envelope), &body, Some(id));
    }

    fn carry(&mut self) {
        let (mut bytes, mut keep_alives, before) = (Vec::new(), Vec::new(), self.whole.len());
        let values = self.outbox.take(&mut bytes, &mut keep_alives);
        let may_be_padded = values.len() == 255 << 10;
        bytes.extend(values);
        for frame in frames(&bytes) {
            let (id, mut body, chunk) = match frame {
                Frame::Ping if may_be_padded => continue,
                Frame::Reply(head, chunk) => {
                    self.heads.push(head.id);
                    (head.id, Assembly::new(head.lengths, &self.budget), chunk)
                }
                Frame::Chunk(MessageId::Reply(id), chunk) => {
                    (id, self.arriving.remove(&id).unwrap(), chunk)
                }
                other => panic!("{other:?} was not sent"),
            };
            body.append(chunk).unwrap();
            match body.is_complete() {
                true => self.whole.push((id, body.finish())),
                false => _ = self.arriving.insert(id, body),
            }
        }
        assert!(
            self.whole[before..].iter().map(|(id, _)| id).eq(&keep_alives),
            "a keep-alive value is early or late"
        );
        assert!(self.arriving.keys().all(|id| self.outbox.is_sending(MessageId::Reply(*id))));
    }
}

/// The pattern's period is prime, so a chunk out of place shows.
fn pattern(id: u64, length: usize) -> Bytes {
    let period: Vec<u8> = (0..251).map(|at: u8| at.wrapping_add(id as u8)).collect();
    Bytes::from(period.repeat(length / 251 + 1)).split_to(length)
}

#[test]
fn a_small_message_passes_a_large_one() {
    let mut pipe = Pipe::new();
    pipe.send(0, 0, 4 << 20);
    pipe.carry();
    pipe.send(1, 0, 10);
    pipe.carry();
    assert!(pipe.whole.iter().map(|(id, _)| *id).eq([1]));
}

#[test]
fn the_head_of_a_large_body_is_padded_and_a_small_one_is_not() {
    let ahead_of_values = |size| {
        let (mut pipe, mut out) = (Pipe::new(), Vec::new());
        pipe.send(0, 0, size);
        let values = pipe.outbox.take(&mut out, &mut Vec::new());
        out.len() + values.len() - size.min(255 << 10)
    };
    assert!((48..64).contains(&ahead_of_values(1 << 20)));
    assert!(ahead_of_values(10) < 16);
}

#[test]
fn values_without_room_are_refused_but_their_envelope_is_kept() {
    let budget = Budget::new(1500);
    let mut body = Assembly::new(Lengths { envelope: 100, values: 2900 }, &budget);
    assert_eq!(budget.used(), 0);
    (0..3).for_each(|_| body.append(&[7; 1000]).unwrap());
    assert!(body.is_complete() && body.append(&[7]).is_err());
    let Body { envelope, values } = body.finish();
    assert_eq!((envelope.len(), budget.used()), (100, 100));
    assert_eq!(values.unwrap_err().kind(), ErrorKind::Overloaded);
}

#[test]
fn a_message_that_is_all_envelope_is_charged_while_its_values_live() {
    let budget = Budget::new(1000);
    let mut body = Assembly::new(Lengths { envelope: 1000, values: 0 }, &budget);
    body.append(&[0; 1000]).unwrap();
    let Body { envelope, values } = body.finish();
    drop(envelope);
    assert_eq!(budget.used(), 1000);
    drop(values);
    assert_eq!(budget.used(), 0);
}

#[test]
fn credit_keeps_room_for_nested_calls() {
    let mut credit = Credit::default();
    assert!(credit.allows(1 << 30, false));
    credit.spend(100 << 20);
    assert!(credit.allows(28 << 20, false) && !credit.allows(29 << 20, false));
    credit.refund(100 << 20);
    (0..MAX_CALLS).for_each(|_| credit.spend(0));
    assert!(!credit.allows(0, false) && credit.allows(1 << 30, true));
    (MAX_CALLS..MAX_NESTED_CALLS).for_each(|_| credit.spend(0));
    assert!(!credit.allows(0, true));
}

#[test]
fn both_ends_agree_on_function_numbers_past_either_bound() {
    for (count, label) in [(4200, 1), (30, 100_000)] {
        let (mut sent, mut received) = (SentSignatures::default(), ReceivedSignatures::default());
        let (mut outbox, mut forgotten) = (Outbox::<()>::default(), 0);
        let ty = Type::Enum(Named::new("", vec!["a".repeat(label)]));
        for at in (0..count).flat_map(|at| [at, at / 2]) {
            let function = taking("", &format!("f{at}"), ty.clone());
            let number = sent.number(function.signature(), &mut outbox).unwrap();
            let mut bytes = Vec::new();
            let values = outbox.take(&mut bytes, &mut Vec::new());
            bytes.extend(values);
            for frame in frames(&bytes) {
                match frame {
                    Frame::Define(signature) => received.define(signature).unwrap(),
                    _ => (received, forgotten) = (ReceivedSignatures::default(), forgotten + 1),
                }
            }
            assert_eq!(received.get(number), Ok(function.signature()));
        }
        assert!(forgotten > 0);
    }
}

#[test]
fn a_peer_cannot_define_functions_without_end() {
    let mut received = ReceivedSignatures::default();
    assert!(received.get(0).is_err());
    assert_eq!((0..5000).position(|_| received.define(b"\x00\x01f\x00\x00").is_err()), Some(4096));
}

proptest! {
    #![proptest_config(seeded(96))]

    #[test]
    fn messages_arrive_whole_under_any_interleaving(
        steps in vec((
            select(&[0, 1, 600, 128 << 10, 200_000][..]),
            select(&[0, 1, 512, 513, 120_000, 128 << 10, (128 << 10) + 1, 255 << 10, 600_000][..]),
            prop_oneof![3 => Just(0), 1 => 1..4],
        ), 1..16),
    ) {
        let mut pipe = Pipe::new();
        for (id, (envelope, values, writes)) in (0..).zip(&steps) {
            pipe.send(id, *envelope, *values);
            (0..*writes).for_each(|_| pipe.carry());
        }
        while !pipe.outbox.is_empty() {
            pipe.carry();
        }
        prop_assert!(pipe.heads.iter().copied().eq(0..steps.len() as u64));
        prop_assert_eq!(pipe.whole.len(), steps.len());
        for (id, body) in pipe.whole.drain(..) {
            let (envelope, values, _) = steps[id as usize];
            let sent = pattern(id, envelope + values);
            prop_assert!(body.envelope == sent[..envelope] && body.values.unwrap() == sent[envelope..]);
        }
        prop_assert_eq!(pipe.budget.used(), 0);
    }

    #[test]
    fn a_budget_grants_what_fits_it_and_its_parent(
        steps in vec((0..2usize, any::<bool>(), 0..60usize), 0..40),
    ) {
        let parent = Budget::new(100);
        let shares = [parent.share(70), parent.share(70)];
        let mut charges = shares.each_ref().map(Budget::open);
        let mut held = [0, 0];
        for (which, grows, bytes) in steps {
            if grows {
                let fits = held[which] + bytes <= 70 && held[0] + held[1] + bytes <= 100;
                prop_assert_eq!(charges[which].grow(bytes), fits);
                held[which] += if fits { bytes } else { 0 };
            } else {
                charges[which].shrink_to(bytes);
                held[which] = held[which].min(bytes);
            }
            prop_assert_eq!(shares.each_ref().map(Budget::used), held);
            prop_assert_eq!(parent.used(), held[0] + held[1]);
        }
        drop(charges);
        prop_assert_eq!(parent.used(), 0);
    }
}
