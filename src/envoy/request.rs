//! From a `CheckRequest` to the gate's request, which borrows from it.

use std::borrow::Cow;
use std::net::{IpAddr, SocketAddr};

use envoy_types::pb::envoy::config::core::v3::socket_address::PortSpecifier;
use envoy_types::pb::envoy::config::core::v3::{SocketAddress, address};
use envoy_types::pb::envoy::service::auth::v3::CheckRequest;
use envoy_types::pb::envoy::service::auth::v3::attribute_context::{HttpRequest, Peer};

use super::context;
use crate::gate::{Http, Request};
use crate::request::{Headers, Malformed, parse_ip};

/// Envoy's own limit is 100 by default.
const MAX_HEADERS: usize = 10_000;

pub(crate) fn read(check: &CheckRequest) -> Result<Request<'_>, Malformed> {
    let attributes = check.attributes.as_ref().ok_or(Malformed("the check has no attributes"))?;
    let [source, destination] = [&attributes.source, &attributes.destination].map(Option::as_ref);
    Ok(Request {
        source: ip(source),
        peer: source.map_or("", |peer| &peer.principal),
        workload: destination.map_or("", |peer| &peer.principal),
        socket: ip(destination).zip(port(destination)).map(SocketAddr::from),
        http: attributes.request.as_ref().and_then(|request| request.http.as_ref()).map(http).transpose()?,
        route: context::read(attributes),
    })
}

/// Headers come in one of two forms, as `encode_raw_headers` says.
fn http(request: &HttpRequest) -> Result<Http<'_>, Malformed> {
    let raw = request.header_map.as_ref().map_or(&[][..], |map| &map.headers);
    let count = request.headers.len() + raw.len();
    if count > MAX_HEADERS {
        return Err(Malformed("the check has too many headers"));
    }
    let mut headers = Headers::with_capacity(count);
    for (name, value) in &request.headers {
        headers.push(name, value.into());
    }
    for header in raw {
        let value = if header.raw_value.is_empty() { Cow::from(&header.value) } else { to_text(&header.raw_value) };
        headers.push(&header.key, value);
    }
    Ok(Http {
        id: &request.id,
        method: &request.method,
        scheme: &request.scheme,
        host: &request.host,
        target: &request.path,
        headers,
    })
}

/// Puts `!` for each byte that is not UTF-8, as Envoy does in the other form.
fn to_text(bytes: &[u8]) -> Cow<'_, str> {
    str::from_utf8(bytes).map(Cow::Borrowed).unwrap_or_else(|_| {
        let pieces = bytes
            .utf8_chunks()
            .flat_map(|chunk| std::iter::once(chunk.valid()).chain(std::iter::repeat_n("!", chunk.invalid().len())));
        Cow::Owned(pieces.collect())
    })
}

fn socket(peer: Option<&Peer>) -> Option<&SocketAddress> {
    match peer?.address.as_ref()?.address.as_ref()? {
        address::Address::SocketAddress(socket) => Some(socket),
        _ => None,
    }
}

fn ip(peer: Option<&Peer>) -> Option<IpAddr> {
    parse_ip(&socket(peer)?.address)
}

fn port(peer: Option<&Peer>) -> Option<u16> {
    match socket(peer)?.port_specifier.as_ref()? {
        PortSpecifier::PortValue(port) => u16::try_from(*port).ok(),
        PortSpecifier::NamedPort(_) => None,
    }
}
