//! What the connection says: the mTLS peer, and the address that the request came from.

use std::net::{IpAddr, SocketAddr};

use crate::policy::Identity;
use crate::request::{Caller, Claimed, Headers, Principal, parse_ip};

/// The peer as a caller, if its trust domain is honoured and it does not relay for others.
pub(crate) fn caller(identity: &Identity, peer: &str) -> Option<Caller> {
    let (trust_domain, _) = split(peer)?;
    let is_trusted = identity.trust_domains.iter().any(|trusted| trusted.eq_ignore_ascii_case(trust_domain));
    if !is_trusted || is_gateway(identity, peer) {
        return None;
    }
    Some(Caller::new(Principal::peer(peer.strip_prefix("spiffe://")?)?, Claimed::default()))
}

/// Steps left through `x-forwarded-for` for as long as a trusted proxy vouches for the next entry.
pub(crate) fn origin(
    identity: &Identity,
    peer: &str,
    address: Option<IpAddr>,
    headers: &Headers<'_>,
) -> Option<IpAddr> {
    let is_proxy = |ip: IpAddr| identity.trusted_proxies.iter().any(|proxies| proxies.contains(ip));
    if !(address.is_some_and(is_proxy) || is_gateway(identity, peer)) {
        return address;
    }
    let forwarded = headers.get("x-forwarded-for")?;
    forwarded.rsplit(',').map(|entry| forwarded_ip(entry.trim_ascii())).find(|entry| !entry.is_some_and(is_proxy))?
}

/// Some proxies, such as Azure's Application Gateway, add the port, or brackets.
fn forwarded_ip(entry: &str) -> Option<IpAddr> {
    let with_port = || entry.parse::<SocketAddr>().ok().map(|socket| socket.ip().to_canonical());
    parse_ip(entry.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(entry)).or_else(with_port)
}

fn is_gateway(identity: &Identity, peer: &str) -> bool {
    split(peer).is_some_and(|(trust_domain, path)| {
        let mut gateways = identity.gateways.iter().filter_map(|gateway| split(gateway));
        gateways.any(|gateway| gateway.0.eq_ignore_ascii_case(trust_domain) && gateway.1 == path)
    })
}

fn split(id: &str) -> Option<(&str, &str)> {
    id.strip_prefix("spiffe://")?.split_once('/')
}
