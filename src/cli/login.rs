//! `iamgate login` and `iamgate logout`.

use std::io::{self, Write};

use super::{Exit, Outcome};
use crate::client::login::{self, Choices};
use crate::client::{Proxy, TlsOptions, block_on};
use crate::policy::printable;

#[derive(clap::Args)]
pub(super) struct Options {
    /// The proxy, such as https://gate.example.com
    #[arg(value_name = "URL")]
    proxy: Proxy,
    /// Sign in on another device, by a code
    #[arg(long)]
    device: bool,
    /// Accept the provider that the proxy names, without asking
    #[arg(long)]
    yes: bool,
    /// Print a fresh token, signing in only if that is needed
    #[arg(long)]
    print_token: bool,
    #[command(flatten)]
    tls: TlsOptions,
}

#[derive(clap::Args)]
pub(super) struct LogoutOptions {
    /// The proxy whose login to forget [default: all]
    #[arg(value_name = "URL")]
    proxy: Option<Proxy>,
}

pub(super) fn run(Options { proxy, device, yes, print_token, tls }: Options) -> Outcome {
    let token = block_on(async {
        if print_token && let Some(token) = login::saved_token(&proxy, &tls, None).await? {
            return Ok(token);
        }
        let token = login::sign_in(&proxy, &tls, Choices { uses_device_code: device, is_confirmed: yes }).await?;
        eprintln!("Signed in to {proxy} as {}.", printable(&login::owner(&token)));
        Ok(token)
    });
    let token = token.map_err(|error| printable(&error))?;
    if print_token {
        writeln!(io::stdout().lock(), "{}", printable(&token))?;
    }
    Ok(Exit::Yes)
}

pub(super) fn log_out(options: LogoutOptions) -> Outcome {
    match login::sign_out(options.proxy.as_ref())? {
        0 => eprintln!("There was no saved login."),
        1 => eprintln!("Forgot the saved login."),
        count => eprintln!("Forgot {count} saved logins."),
    }
    Ok(Exit::Yes)
}
