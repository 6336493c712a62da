//! `iamgate completions`.

use std::io::{self, Write};

use clap::CommandFactory;
use clap_complete::Shell;

use super::{Cli, Exit, Outcome};

const EXAMPLES: &str = "\
Examples:
  source <(iamgate completions bash)
  iamgate completions zsh > ~/.zfunc/_iamgate
  iamgate completions fish > ~/.config/fish/completions/iamgate.fish";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Options {
    /// The shell that will read the script
    shell: Shell,
}

pub(super) fn run(options: Options) -> Outcome {
    // The generator panics if a write fails, as it would on a closed pipe.
    let mut script = Vec::new();
    clap_complete::generate(options.shell, &mut Cli::command(), "iamgate", &mut script);
    io::stdout().write_all(&script)?;
    Ok(Exit::Yes)
}
