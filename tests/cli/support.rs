//! A scratch directory to run the binary in.

use std::io::Write;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use serde_json::{Value, json};

pub(crate) const WEB: &str = "roles/iap.httpsResourceAccessor";
pub(crate) const TUNNEL: &str = "roles/iap.tunnelResourceAccessor";

pub(crate) struct Sandbox(tempfile::TempDir);

#[derive(Debug)]
pub(crate) struct Output {
    pub status: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Sandbox {
    pub(crate) fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub(crate) fn write(&self, name: &str, content: impl AsRef<[u8]>) -> &Self {
        let path = self.path(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, content).unwrap();
        self
    }

    /// JSON is also YAML, so this serves for either kind of name.
    pub(crate) fn write_json(&self, name: &str, document: &Value) -> &Self {
        self.write(name, format!("{document:#}\n"))
    }

    pub(crate) fn run(&self, arguments: &[&str]) -> Output {
        self.run_with_input(arguments, "")
    }

    pub(crate) fn run_with_input(&self, arguments: &[&str], input: impl AsRef<[u8]>) -> Output {
        let mut command = Command::new(env!("CARGO_BIN_EXE_iamgate"));
        command.args(arguments).current_dir(self.0.path()).env_clear();
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let (mut stdin, input) = (child.stdin.take().unwrap(), input.as_ref().to_vec());
        // A command that fails early reads nothing.
        std::thread::spawn(move || stdin.write_all(&input));
        let output = child.wait_with_output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        let output =
            Output { status: output.status.code().unwrap(), stdout: text(output.stdout), stderr: text(output.stderr) };
        assert!(!output.stderr.contains("panicked"), "{}", output.stderr);
        output
    }

    /// The reason that the policy gives for each request.
    pub(crate) fn reasons(&self, policy: &str, requests: &[Value]) -> Vec<String> {
        let input: String = requests.iter().map(|request| format!("{request}\n")).collect();
        let output = self.run_with_input(&["check", "--policy", policy, "--requests", "-"], input);
        assert_eq!(output.status, 0, "{}", output.stderr);
        let answers = output.stdout.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
        answers.map(|answer| answer["reason"].as_str().unwrap().to_owned()).collect()
    }
}

impl Output {
    pub(crate) fn json(&self) -> Value {
        serde_json::from_str(&self.stdout).unwrap()
    }
}

/// `members` are separated by spaces. An empty expression is no condition.
pub(crate) fn binding(role: &str, members: &str, expression: &str) -> Value {
    let mut binding = json!({"role": role, "members": members.split(' ').collect::<Vec<_>>()});
    if !expression.is_empty() {
        binding["condition"] = json!({"title": "test", "expression": expression});
    }
    binding
}

pub(crate) fn allow(bindings: &[Value]) -> Value {
    json!({"version": 3, "bindings": bindings})
}
