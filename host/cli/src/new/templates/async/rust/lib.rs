//! The service that `wit/service.wit` describes. One instance serves many calls at once.

use exports::local::project_name::greeter::Guest;
use farcall_guest::{StreamReader, log, setting, task};

farcall_guest::service!(Greeter);

struct Greeter;

impl Guest for Greeter {
    async fn greet(name: String) -> String {
        log::info!("greeting {name}");
        let greeting = setting("GREETING").unwrap_or_else(|| "Hello".into());
        format!("{greeting}, {name}!")
    }

    async fn countdown(start: u32) -> StreamReader<u32> {
        let (mut writer, reader) = wit_stream::new();
        task::spawn(async move {
            for number in (1..=start).rev() {
                // A write gives its item back once the reader has left.
                if writer.write_one(number).await.is_some() {
                    break;
                }
            }
        });
        reader
    }
}

#[cfg(test)]
mod tests {
    use farcall_guest::testing::{block_on, set_setting};

    use super::*;

    #[test]
    fn a_setting_changes_the_greeting() {
        set_setting("GREETING", "Hej");
        assert_eq!(block_on(Greeter::greet("world".into())), "Hej, world!");
    }
}
