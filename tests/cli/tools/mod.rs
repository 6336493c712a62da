//! The policy author's commands.

mod access;
mod assets;
mod cases;
mod google;
mod guards;
mod init;
mod lints;
mod never;
mod saved_files;
mod slips;
mod token;
mod validate;

use serde_json::Value;

use crate::support::Sandbox;

/// What `validate --json` reports.
fn diagnostics(sandbox: &Sandbox, policy: &str, flags: &[&str]) -> Vec<Value> {
    let output = sandbox.run(&[&["validate", "--json", "--policy", policy], flags].concat());
    output.json()["diagnostics"].as_array().unwrap().clone()
}

/// Each diagnostic's code, or `error`.
fn codes(sandbox: &Sandbox, policy: &str) -> Vec<String> {
    let found = diagnostics(sandbox, policy, &[]);
    found.iter().map(|diagnostic| diagnostic["code"].as_str().unwrap_or("error").to_owned()).collect()
}

fn read(sandbox: &Sandbox, name: &str) -> String {
    std::fs::read_to_string(sandbox.path(name)).unwrap()
}

fn utf16(text: &str) -> Vec<u8> {
    format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect()
}

#[test]
fn completions_know_the_commands_and_their_flags() {
    let sandbox = Sandbox::new();
    for shell in ["bash", "zsh", "fish", "powershell", "elvish"] {
        let script = sandbox.run(&["completions", shell]).stdout;
        assert!(script.contains("validate") && script.contains("coverage"), "{shell}");
    }
    assert_eq!(sandbox.run(&["completions", "csh"]).status, 2);
}

#[test]
fn help_has_examples() {
    for command in ["init", "token", "validate", "test", "access", "schema", "completions"] {
        let help = Sandbox::new().run(&[command, "--help"]).stdout;
        let (_, examples) = help.split_once("\nExample").unwrap();
        assert!(examples.contains(&format!("iamgate {command} ")), "{help}");
    }
}
