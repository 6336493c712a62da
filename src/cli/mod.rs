//! The command line: one file for each subcommand.

mod access;
mod check;
mod completions;
mod diff;
mod envoy;
mod eval;
mod grant;
mod init;
mod login;
mod progress;
mod request;
mod request_lines;
mod schema;
mod serve;
mod test;
mod token;
mod tunnel;
mod validate;

use std::io;
use std::path::Path;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

use crate::engine::Snapshot;
use crate::policy::Report;
use crate::store;
use crate::system::now;

/// Enough for the deepest expression and chain of levels that a policy may have, even unoptimised.
const STACK_BYTES: usize = 64 * 1024 * 1024;

const OVERVIEW: &str = "\
Examples:
  iamgate init policy
  iamgate serve --policy policy
  iamgate check --policy policy --principal user:ana@example.com --url https://hr.example.com/ --explain

Exit status: 0 yes (allowed, valid, passed, no difference), 1 no, 2 could not run.";

/// Identity-Aware Proxy for Envoy and Istio: judges requests by Google Cloud IAM policies.
#[derive(Parser)]
#[command(name = "iamgate", version, after_help = OVERVIEW)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Answer Envoy's authorization checks
    Serve(Box<serve::Options>),
    /// Print a complete Envoy configuration for a policy
    Envoy(envoy::Options),
    /// Judge one request, or a file of them
    Check(Box<check::Options>),
    /// Evaluate one condition
    Eval(Box<eval::Options>),
    /// Report every error and warning in a policy
    Validate(validate::Options),
    /// Run test cases against a policy
    Test(test::Options),
    /// Show who gains or loses access between two policies
    Diff(diff::Options),
    /// Show who can reach what, or which access is never used
    Access(Box<access::Options>),
    /// Make a working policy directory, from nothing or from a gcloud export
    Init(init::Options),
    /// Print a token from the development issuer
    Token(token::Options),
    /// Sign in to a proxy, for `tunnel` and `grant`
    Login(login::Options),
    /// Forget saved logins
    Logout(login::LogoutOptions),
    /// Connect to a TCP port through the proxy, as ssh's ProxyCommand or on a local port
    Tunnel(Box<tunnel::Options>),
    /// Request, approve, deny, revoke and list just-in-time grants
    Grant(Box<grant::Options>),
    /// Print the JSON Schema of iamgate.yaml, for editors
    Schema(schema::Options),
    /// Print a completion script for a shell
    Completions(completions::Options),
}

type Outcome = Result<Exit, Failure>;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Exit {
    Yes = 0,
    No = 1,
}

/// Why a command could not run.
#[derive(Debug)]
enum Failure {
    Message(String),
    Policy(Box<Report>),
    /// Whoever read the output has gone, as after `| head`.
    OutputClosed,
}

/// The `iamgate` binary's `main`.
pub fn run() -> ExitCode {
    let command = Cli::parse().command;
    let worker = std::thread::Builder::new().stack_size(STACK_BYTES).spawn(|| command.run());
    let outcome = worker
        .map_err(Failure::from)
        .and_then(|worker| worker.join().unwrap_or(Err("an internal error stopped the command".into())));
    match outcome {
        Ok(exit) => return ExitCode::from(exit as u8),
        Err(Failure::Message(message)) => eprintln!("error: {message}"),
        Err(Failure::Policy(report)) => eprintln!("{report}"),
        Err(Failure::OutputClosed) => {}
    }
    ExitCode::from(2)
}

impl Command {
    fn run(self) -> Outcome {
        match self {
            Self::Serve(options) => serve::run(*options),
            Self::Envoy(options) => envoy::run(options),
            Self::Login(options) => login::run(options),
            Self::Logout(options) => login::log_out(options),
            Self::Tunnel(options) => tunnel::run(*options),
            Self::Check(options) => check::run(*options),
            Self::Eval(options) => eval::run(*options),
            Self::Validate(options) => validate::run(options),
            Self::Test(options) => test::run(options),
            Self::Diff(options) => diff::run(options),
            Self::Access(options) => access::run(*options),
            Self::Init(options) => init::run(options),
            Self::Token(options) => token::run(options),
            Self::Grant(options) => grant::run(*options),
            Self::Schema(options) => schema::run(options),
            Self::Completions(options) => completions::run(options),
        }
    }
}

fn load(policy: &Path) -> Result<Snapshot, Failure> {
    Ok(store::read_once(policy, |files| crate::load::load(policy, files))??)
}

impl From<bool> for Exit {
    fn from(is_yes: bool) -> Self {
        if is_yes { Self::Yes } else { Self::No }
    }
}

impl From<String> for Failure {
    fn from(message: String) -> Self {
        Self::Message(message)
    }
}

impl From<&str> for Failure {
    fn from(message: &str) -> Self {
        Self::Message(message.to_owned())
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        if error.kind() == io::ErrorKind::BrokenPipe { Self::OutputClosed } else { Self::Message(error.to_string()) }
    }
}

impl From<store::Error> for Failure {
    fn from(error: store::Error) -> Self {
        Self::Message(error.to_string())
    }
}

impl From<Report> for Failure {
    fn from(report: Report) -> Self {
        Self::Policy(Box::new(report))
    }
}
