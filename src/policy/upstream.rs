//! A resource's `upstream`: the app that its hosts are routed to.

use serde_json::Value;

use super::{Node, Read, Reader};
use crate::request::{Destination, host};

#[derive(Clone, Debug)]
pub(crate) struct Upstream {
    pub is_tls: bool,
    pub destination: Destination<'static>,
}

impl Upstream {
    fn parse(url: &str) -> Option<Self> {
        let (is_tls, rest) = url
            .strip_prefix("https://")
            .map(|rest| (true, rest))
            .or(url.strip_prefix("http://").map(|rest| (false, rest)))?;
        let authority = rest.strip_suffix('/').unwrap_or(rest);
        let authority = match host::split_port(authority).ok()? {
            (_, Some(_)) => authority.to_owned(),
            (name, None) => format!("{name}:{}", if is_tls { 443 } else { 80 }),
        };
        let destination = host::destination(&authority).ok().filter(|destination| destination.port != 0)?;
        Some(Self { is_tls, destination: destination.into_owned() })
    }
}

impl Read for Upstream {
    fn read(node: &Node, reader: &mut Reader<'_>) -> Option<Self> {
        let url = String::read(node, reader)?;
        let hint = "write http://HOST:PORT or https://HOST:PORT, without a path";
        Self::parse(&url).or_else(|| reader.fail(node.span, format!("{url:?} is not an upstream"), hint))
    }

    fn schema() -> Value {
        String::schema()
    }
}
