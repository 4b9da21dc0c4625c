//! What the log and a failure say of folders.

use farcall_tests::{Shell, TestHost};

use super::command;

#[tokio::test]
async fn a_path_that_leads_out_of_a_granted_folder_is_logged() {
    let host = TestHost::start().await;
    host.write("open/inside.txt", "");
    host.write("outside.txt", "private");
    host.bind_with("probe", "probe", "allow.dirs = { host = 'open', guest = '/data' }", &[]).await;
    host.call("probe", &[r#"read-file("/data/../outside.txt")"#]).await.shows("err(");
    host.until_logged("denied: in the folder /data, ../outside.txt is not permitted").await;
}

#[tokio::test]
async fn a_guest_that_fails_is_told_of_dirs_only_if_it_missed_a_file() {
    let shell = Shell::new();
    // As in Python and JavaScript, the first write makes the adapter ask for the guest's folders.
    let fail_with = async |words: &str| {
        let say = format!("(call $say (i32.const 2) (i32.const 1024) (i32.const {}))", words.len());
        let guest = shell.write("fail.wat", command(&[], words, &(say + "unreachable")));
        shell.run(&["run", &guest, "run()"]).await
    };
    fail_with("ValueError: no good").await.fails("trap").says("no good").omits("dirs");
    fail_with("[Errno 44] No such file or directory").await.fails("trap").says("dirs = [");
}
