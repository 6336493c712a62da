//! `CONNECT`: Envoy resolves the very authority that was checked, and goes only where the policy lists.

use std::collections::BTreeSet;

use ipnetwork::IpNetwork;
use serde_json::{Value, json};

use super::{authority_matches, clusters, extension};
use crate::engine::select::{Ports, Selectors};

/// Addresses that lead to Envoy's own machine or a large cloud's metadata, which no CIDR is taken to mean. An IPv4 address
/// that is spelt as IPv6 is among them, since Envoy would match it against the IPv6 networks.
const SPECIAL_NETWORKS: [(&str, u8); 8] = [
    ("0.0.0.0", 8),
    ("127.0.0.0", 8),
    ("169.254.0.0", 16),
    ("::", 127),
    ("fe80::", 10),
    ("::ffff:0:0", 96),
    ("fd00:ec2::254", 128),
    ("100.100.100.200", 32),
];
/// iamgate refuses the odd spellings of an address that this lets through.
const LITERAL_ADDRESS: &str = r"([0-9.]+|\[[0-9A-Fa-f:]+\]):[0-9]+";

pub(super) fn route() -> Value {
    json!({
        // With an `Upgrade` header, Envoy would run that upgrade's filters in place of the tunnel's.
        "match": {"connect_matcher": {}, "headers": [{"name": "upgrade", "present_match": false}]},
        "route": {
            "cluster": clusters::TUNNELS,
            "timeout": "0s",
            "idle_timeout": "0s",
            "upgrade_configs": [{"upgrade_type": "CONNECT", "connect_config": {}}],
        },
    })
}

/// The filter that resolves the destination, and the one that then refuses any that is not listed.
pub(super) fn filters(selectors: &Selectors) -> [Value; 2] {
    let mut names = Vec::from_iter(&selectors.names);
    names.sort_by_key(|(name, _)| *name);
    let by_name = names.into_iter().flat_map(|(name, ports)| listed(ports).map(move |port| named(name, port)));
    let mut networks = Vec::from_iter(&selectors.networks);
    networks.sort_by_key(|(network, _)| **network);
    let by_address = |is_single: bool| {
        let networks = networks.iter().filter(|(network, _)| (network.ip() == network.broadcast()) == is_single);
        Vec::from_iter(networks.flat_map(|(network, ports)| listed(ports).map(|port| within(network, port))))
    };

    let (mut addresses, ranges) = (by_address(true), by_address(false));
    if !ranges.is_empty() {
        let special = SPECIAL_NETWORKS.map(|(address, bits)| upstream_matches(address, bits, None));
        addresses.push(all_of([any_of(ranges), json!({"not_rule": any_of(special)})]));
    }
    let is_literal = json!({"header": authority_matches(json!({"safe_regex": {"regex": LITERAL_ADDRESS}}))});
    let by_literal = (!addresses.is_empty()).then(|| all_of([is_literal, any_of(addresses)]));
    let permissions: Vec<_> = by_name.chain(by_literal).collect();
    let policies = match permissions.is_empty() {
        true => json!({}),
        false => json!({"listed": {"principals": [{"any": true}], "permissions": permissions}}),
    };
    [
        extension(
            "envoy.filters.http.dynamic_forward_proxy",
            "filters.http.dynamic_forward_proxy.v3.FilterConfig",
            json!({"dns_cache_config": dns_cache(), "save_upstream_address": true}),
        ),
        extension(
            "envoy.filters.http.rbac",
            "filters.http.rbac.v3.RBAC",
            json!({"rules": {"action": "ALLOW", "policies": policies}}),
        ),
    ]
}

pub(super) fn dns_cache() -> Value {
    json!({"name": "tunnels", "dns_lookup_family": "V4_PREFERRED", "max_hosts": 65_536})
}

/// In order, with `None` for any port.
fn listed(ports: &Ports) -> impl Iterator<Item = Option<u16>> + use<> {
    BTreeSet::from_iter(ports.keys().copied()).into_iter()
}

fn named(name: &str, port: Option<u16>) -> Value {
    let matcher = match port {
        Some(port) => json!({"exact": format!("{name}:{port}"), "ignore_case": true}),
        None => json!({"prefix": format!("{name}:"), "ignore_case": true}),
    };
    json!({"header": authority_matches(matcher)})
}

fn within(network: &IpNetwork, port: Option<u16>) -> Value {
    upstream_matches(&network.ip().to_string(), network.prefix(), port)
}

fn upstream_matches(address: &str, bits: u8, port: Option<u16>) -> Value {
    let mut matcher = json!({"upstream_ip": {"address_prefix": address, "prefix_len": bits}});
    if let Some(port) = port {
        matcher["upstream_port_range"] = json!({"start": port, "end": port});
    }
    let kind = "rbac.matchers.upstream_ip_port.v3.UpstreamIpPortMatcher";
    json!({"matcher": extension("envoy.rbac.matchers.upstream_ip_port", kind, matcher)})
}

fn any_of(rules: impl Into<Value>) -> Value {
    json!({"or_rules": {"rules": rules.into()}})
}

fn all_of(rules: impl Into<Value>) -> Value {
    json!({"and_rules": {"rules": rules.into()}})
}
