//! A member of the lounge: it says each line of its input, and prints its stream.

use std::{env, error::Error, io};

farcall_client::bindgen!("../examples/lounge/wit");

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let [_, room, name] = &env::args().collect::<Vec<_>>()[..] else {
        return Err("usage: lounge-client ROOM NAME".into());
    };
    let room: Room = farcall_client::lookup(room).await?;
    let mut lines = room.join(name).await?;
    tokio::spawn(async move {
        while let Some(line) = lines.next().await {
            match line {
                Ok(Line { name, text }) => println!("{name}: {text}"),
                Err(why) => eprintln!("the room is gone: {why}"),
            }
        }
    });

    // This blocks only the main thread. The stream is read on the runtime's others.
    for text in io::stdin().lines() {
        room.say(name, &text?).await?;
    }
    Ok(())
}
