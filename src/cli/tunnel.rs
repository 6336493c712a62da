//! `iamgate tunnel`: a TCP connection through the proxy.

use std::sync::Arc;
use std::time::Duration;

use tokio::net::TcpListener;

use super::{Exit, Outcome};
use crate::client::tunnel::{Dialer, Error};
use crate::client::{Proxy, TlsOptions, TokenOptions, block_on};
use crate::policy::printable;
use crate::request::Destination;

const EXAMPLES: &str = "\
Examples:
  ssh -o ProxyCommand='iamgate tunnel %h:%p --via https://gate.example.com' db.internal
  iamgate tunnel db.internal:5432 --via https://gate.example.com --listen 127.0.0.1:5432

Exit status: 0 the connection ended, 1 the proxy refused or closed it, 2 could not run.";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Options {
    /// Where to connect, as the proxy knows it
    #[arg(value_name = "HOST:PORT", value_parser = super::envoy::destination)]
    destination: Destination<'static>,
    /// The proxy, such as https://gate.example.com
    #[arg(long, env = "IAMGATE_VIA", value_name = "URL")]
    via: Proxy,
    /// Open a tunnel for each connection to this address, and not on standard input and output
    #[arg(long, value_name = "ADDRESS:PORT")]
    listen: Option<String>,
    #[command(flatten)]
    token: TokenOptions,
    #[command(flatten)]
    tls: TlsOptions,
}

pub(super) fn run(options: Options) -> Outcome {
    let dialer = Dialer::new(options.via, options.destination.to_string(), options.token, &options.tls)?;
    let ended = block_on(async {
        Ok(match &options.listen {
            Some(address) => listen(address, dialer).await,
            None => async { dialer.open().await?.relay(tokio::io::stdin(), tokio::io::stdout()).await }.await,
        })
    });
    match ended? {
        Ok(()) => Ok(Exit::Yes),
        Err(Error::Failed(message)) => Err(printable(&message).into()),
        Err(refusal) => {
            report(&refusal);
            Ok(Exit::No)
        }
    }
}

/// Serves until the process is stopped. One connection's failure is reported, and ends no other.
async fn listen(address: &str, dialer: Dialer) -> Result<(), Error> {
    let cannot_listen = |error| format!("cannot listen on {address}: {error}");
    let listener = TcpListener::bind(address).await.map_err(cannot_listen)?;
    let bound = listener.local_addr().map_err(cannot_listen)?;
    // Signs in now, and not while a client waits.
    dialer.token().await?;
    if !bound.ip().is_loopback() {
        eprintln!("warning: whoever can reach {bound} gets in as you");
    }
    eprintln!("Listening on {bound}.");
    let dialer = Arc::new(dialer);
    loop {
        let Ok((mut local, _)) = listener.accept().await else {
            // Out of descriptors, most likely.
            tokio::time::sleep(Duration::from_millis(250)).await;
            continue;
        };
        let dialer = Arc::clone(&dialer);
        tokio::spawn(async move {
            let _ = local.set_nodelay(true);
            let (input, output) = local.split();
            let relayed = async { dialer.open().await?.relay(input, output).await };
            relayed.await.unwrap_or_else(|error| report(&error));
        });
    }
}

fn report(error: &Error) {
    let label = if matches!(error, Error::Refused(_)) { "refused" } else { "error" };
    eprintln!("{label}: {}", printable(&error.to_string()));
}
