//! The main job, start to end, with each command shown. It leaves no process and no file behind.

use crate::project::Project;
use crate::walkthrough::Walkthrough;
use crate::{Result, shell, web};

const SUMMARIZE: &str = r#"summarize("trip.csv", "USD")"#;

pub(crate) fn run(project: &Project) -> Result {
    let mut demo = Walkthrough::new(project, &["markdown", "report"], "host")?;
    demo.copy(&project.root.join("examples/report"), "data/trip.csv")?;

    println!("\n# Publish a component, and put it on a web server.");
    let published = demo.farcall(&["publish", "markdown.wasm", "site"])?;
    let (_, pin) = published.trim().rsplit_once('#').ok_or("publish printed no pinned URL")?;
    let origin = web::serve(vec![
        ("/markdown.wasm", shell::read(&demo.dir.join("markdown.wasm"))?),
        ("/rates.json", shell::read(&project.root.join("examples/report/rates.json"))?),
    ])?;
    println!("# It is now at {origin}/markdown.wasm");

    println!("\n# Start a host. It fetches the code, checks it against the pin, and serves calls.");
    demo.serve(&["--data", "host"])?;
    demo.show_variables();
    demo.farcall(&["bind", "markdown", &format!("{origin}/markdown.wasm#{pin}")])?;
    demo.farcall(&["describe", "markdown"])?;
    let call = r##"render("# Hello\n\nThis code *travelled*. <script>")"##;
    expect(&demo.farcall(&["call", "markdown", call])?, "<em>travelled</em>")?;

    println!(
        "\n# This service wants the network and a folder. With no policy, the sandbox refuses."
    );
    demo.farcall(&[
        "bind",
        "report",
        "report.wasm",
        "--set",
        &format!("RATES_URL={origin}/rates.json"),
    ])?;
    expect(&demo.farcall(&["call", "report", SUMMARIZE])?, "denied")?;

    println!("\n# A policy grants it one folder and one origin.");
    let policy = format!(
        "[allow]\ndirs = [{{ host = \"data\", guest = \"/data\" }}]\nhttp = [\"{origin}\"]\n"
    );
    shell::write(&demo.dir.join("policy.toml"), &policy)?;
    print!("$ cat policy.toml\n{policy}");
    demo.farcall(&["rebind", "report", "report.wasm", "--policy", "policy.toml"])?;
    expect(&demo.farcall(&["call", "report", SUMMARIZE])?, "ok(")
}

fn expect(output: &str, part: &str) -> Result {
    if output.contains(part) {
        Ok(())
    } else {
        Err(format!("expected {part:?} in that answer").into())
    }
}
