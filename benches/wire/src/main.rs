//! The benchmarks' tools for ext_authz over gRPC.

mod cases;
mod connection;
mod idle;
mod load;
mod mint;

use std::path::PathBuf;

use clap::Parser;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

#[derive(Parser)]
enum Command {
    /// Answer OK to every check without looking at it
    Idle(idle::Options),
    /// Send checks to a server on this machine and verify each verdict
    Load(load::Options),
    /// Sign each line of claims on stdin with a new RSA key, whose public half goes to KEY_SET
    Mint { key_set: PathBuf },
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    match Command::parse() {
        Command::Idle(options) => idle::serve(options).await,
        Command::Load(options) => load::run(options).await,
        Command::Mint { key_set } => mint::run(&key_set),
    }
}
