//! The address at which a browser sees us, and where on it a sign-in may return to.

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use serde::{Deserialize, Serialize};

use crate::gate::Http;
use crate::request::{host, parse_ip};

/// The target travels in `state`, and providers limit the length of a URL.
const MAX_TARGET_BYTES: usize = 4096;
const NOT_IN_URLS: &AsciiSet = &CONTROLS.add(b' ');

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Origin {
    /// Normalised.
    pub host: String,
    /// The host was typed with a final dot. A browser keeps other cookies for that spelling.
    has_dot: bool,
    port: Option<u16>,
    /// The proxy says that the request came over plain HTTP.
    is_plain: bool,
}

impl Origin {
    pub(crate) fn of(http: &Http<'_>) -> Option<Self> {
        Self::new(http.scheme, http.host)
    }

    pub(crate) fn new(scheme: &str, authority: &str) -> Option<Self> {
        let host = host::normalise(authority).ok()?.into_owned();
        let (name, port) = host::split_port(authority).ok()?;
        // The policy ignores a port that is out of range. Failing here would let our own paths through to the app.
        let port = port.and_then(|port| port.parse().ok());
        Some(Self { host, has_dot: name.ends_with('.'), port, is_plain: scheme == "http" })
    }

    /// Whether browsers take the host for this machine.
    pub(crate) fn is_local(&self) -> bool {
        self.host == "localhost"
            || self.host.ends_with(".localhost")
            || parse_ip(self.host.trim_matches(['[', ']'])).is_some_and(|ip| ip.is_loopback())
    }

    /// The port, if the request came over HTTPS.
    pub(super) fn https_port(&self) -> Option<u16> {
        (!self.is_plain).then_some(self.port.unwrap_or(443))
    }

    /// `target` begins with a slash. Our cookies need HTTPS, except on this machine, so that is what any other
    /// host gets: it may have ended at a load balancer.
    pub(crate) fn url(&self, target: &str) -> String {
        let scheme = if self.is_plain && self.is_local() { "http" } else { "https" };
        let port = self.port.map(|port| format!(":{port}")).unwrap_or_default();
        format!("{scheme}://{}{}{port}{target}", self.host, if self.has_dot { "." } else { "" })
    }
}

/// A path and query that is safe after an origin in a `Location`. Anything else becomes the root.
pub(super) fn return_target(target: &str) -> String {
    let target = utf8_percent_encode(target, NOT_IN_URLS).to_string();
    let path = target.split('?').next().unwrap_or_default();
    let candidates = [target.as_str(), path];
    let is_fit =
        |text: &&str| text.starts_with('/') && !text.starts_with("/_iamgate/") && text.len() <= MAX_TARGET_BYTES;
    candidates.into_iter().find(is_fit).unwrap_or("/").to_owned()
}
