//! `iamgate envoy`: prints an Envoy configuration for a policy.

use std::io::{self, Write};
use std::net::SocketAddr;
use std::path::PathBuf;

use super::{Exit, Outcome, load};
use crate::envoy::config::{self, Settings};
use crate::gate::ConsoleUrl;
use crate::net::is_loopback;
use crate::policy::{SelectBy, Upstream, printable, yaml_writer};
use crate::request::{Destination, host};

const HEADING: &str = "\
# Printed by `iamgate envoy`, for Envoy 1.37 or later. Print it again when hosts, upstreams or destinations change.
";

#[derive(clap::Args)]
pub(super) struct Options {
    /// A directory with iamgate.yaml, that file, or kube://NAMESPACE/NAME
    #[arg(long, env = "IAMGATE_POLICY", value_name = "PATH")]
    policy: PathBuf,
    /// Where Envoy is to listen
    #[arg(long, value_name = "ADDRESS:PORT", default_value = "127.0.0.1:10000")]
    listen: SocketAddr,
    /// Where `iamgate serve` listens; a name stands for all its replicas
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:9191", value_parser = destination)]
    gate: Destination<'static>,
    /// The PEM certificate chain that Envoy is to serve, at the path where Envoy finds it
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// The certificate's PEM private key
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// The PEM authorities that Envoy is to trust for https upstreams
    #[arg(long, value_name = "FILE", default_value = "/etc/ssl/certs/ca-certificates.crt")]
    upstream_ca: PathBuf,
    /// Publish the console at this address, which `iamgate serve` must be given too
    #[arg(long, value_name = "URL")]
    console_url: Option<ConsoleUrl>,
    /// Where `iamgate serve` has its console
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:9194", value_parser = destination)]
    #[arg(requires = "console_url")]
    console: Destination<'static>,
}

pub(super) fn run(options: Options) -> Outcome {
    let snapshot = load(&options.policy)?;
    if snapshot.policy.is_bare || snapshot.selectors.by.is_some_and(|by| by != SelectBy::Host) {
        return Err("this Envoy routes by host, so it needs an iamgate.yaml with `selectBy: host`".into());
    }
    if let Some(url) = &options.console_url {
        url.require_own_host(&snapshot)?;
        if url.to_string().parse().is_ok_and(|uri| is_loopback(&uri)) {
            return Err(
                format!("at {url} the console asks nobody who they are; use a name such as console.localhost").into()
            );
        }
    }
    let warn = |text: String| eprintln!("warning: {}", printable(&text));
    for resource in snapshot.resources.iter().map(|resource| &resource.written) {
        match (resource.hosts.is_empty(), &resource.upstream) {
            (false, None) => warn(format!("{} has no upstream, so its hosts get 404", resource.name.value)),
            (true, Some(_)) => warn(format!("{} has no hosts, so nothing reaches its upstream", resource.name.value)),
            _ => {}
        }
    }
    if !snapshot.selectors.any_destination.is_empty() {
        warn("no tunnel goes through the destination *; list names or CIDRs".to_owned());
    }
    if options.tls_cert.is_none() && !options.listen.ip().is_loopback() {
        warn("without --tls-cert, tokens cross the network in the clear unless TLS ends before Envoy".to_owned());
    }
    let Options { listen, gate, tls_cert, tls_key, upstream_ca, console_url, console, .. } = options;
    let console = console_url.map(|url| (url.host().to_owned(), Upstream { is_tls: false, destination: console }));
    let document =
        config::generate(&snapshot, &Settings { listen, gate, tls: tls_cert.zip(tls_key), upstream_ca, console });
    write!(io::stdout().lock(), "{HEADING}{}", yaml_writer::render(&document))?;
    Ok(Exit::Yes)
}

pub(super) fn destination(text: &str) -> Result<Destination<'static>, String> {
    host::destination(text).map(Destination::into_owned).map_err(|problem| format!("expected HOST:PORT, but {problem}"))
}
