//! A chat room. Each member has a queue, and a task that moves it to that member's stream.

use std::cell::RefCell;

use exports::example::lounge::room::{Guest, Line};
use farcall_guest::futures::{StreamExt as _, channel::mpsc};
use farcall_guest::{StreamReader, task};

farcall_guest::service!(Lounge, path: "../wit");

/// A member who is this many lines behind is put out, so that nobody waits for them.
const MAX_BEHIND: usize = 256;

struct Lounge;

thread_local! {
    static MEMBERS: RefCell<Vec<mpsc::Sender<Line>>> = const { RefCell::new(Vec::new()) };
}

fn announce(name: &str, text: &str) {
    let line = Line { name: name.into(), text: text.into() };
    MEMBERS.with_borrow_mut(|all| all.retain_mut(|member| member.try_send(line.clone()).is_ok()));
}

impl Guest for Lounge {
    async fn join(name: String) -> StreamReader<Line> {
        let (member, mut queue) = mpsc::channel(MAX_BEHIND);
        MEMBERS.with_borrow_mut(|all| all.push(member));
        announce("*", &format!("{name} joined"));

        let (mut writer, reader) = wit_stream::new();
        task::spawn(async move {
            // A write gives its line back once the reader has left.
            while let Some(line) = queue.next().await
                && writer.write_one(line).await.is_none()
            {}
            announce("*", &format!("{name} left"));
        });
        reader
    }

    async fn say(name: String, text: String) {
        announce(&name, &text);
    }
}
