//! The clusters: iamgate twice, the tunnels' destinations, and each app.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::{Settings, extension, socket_address, tunnels, typed};
use crate::engine::Snapshot;
use crate::policy::Upstream;
use crate::request::{Address, Destination};

pub(super) const CHECKS: &str = "iamgate";
/// Apart from the checks, so that open connections never use up their circuit breakers.
pub(super) const WATCHES: &str = "iamgate-watch";
pub(super) const TUNNELS: &str = "tunnels";
/// Envoy's default of 1,024 would refuse the next tunnel or watch.
const MAX_OPEN: u32 = 1_000_000;

pub(super) fn all(snapshot: &Snapshot, settings: &Settings) -> Vec<Value> {
    let upstreams = snapshot.resources.iter().filter_map(|resource| resource.written.upstream.as_ref());
    let upstreams = upstreams.chain(settings.console.iter().map(|(_, upstream)| upstream));
    let apps: BTreeMap<_, _> = upstreams.map(|upstream| (name_of(upstream), upstream)).collect();
    let resolving = json!({"dns_cache_config": tunnels::dns_cache()});
    let tunnels = json!({
        "name": TUNNELS,
        "lb_policy": "CLUSTER_PROVIDED",
        "cluster_type": extension("envoy.clusters.dynamic_forward_proxy", "clusters.dynamic_forward_proxy.v3.ClusterConfig", resolving),
        "circuit_breakers": raised_circuit_breakers(),
    });
    let ours = [gate(CHECKS, &settings.gate), gate(WATCHES, &settings.gate), tunnels];
    ours.into_iter().chain(apps.iter().map(|(name, upstream)| app(name, upstream, settings))).collect()
}

pub(super) fn name_of(upstream: &Upstream) -> String {
    format!("{}://{}", if upstream.is_tls { "https" } else { "http" }, upstream.destination)
}

fn gate(name: &str, address: &Destination<'_>) -> Value {
    let mut cluster = cluster(name, address);
    let options = "upstreams.http.v3.HttpProtocolOptions";
    let http2 = typed(options, json!({"explicit_http_config": {"http2_protocol_options": {}}}));
    cluster["typed_extension_protocol_options"] = json!({format!("envoy.extensions.{options}"): http2});
    cluster["connect_timeout"] = json!("1s");
    // A stopping replica fails this and answers for a while more, by which time Envoy has moved on.
    cluster["health_checks"] = json!([{
        "grpc_health_check": {},
        "interval": "1s",
        "no_traffic_interval": "1s",
        "timeout": "2s",
        "healthy_threshold": 1,
        "unhealthy_threshold": 2,
    }]);
    cluster
}

fn app(name: &str, upstream: &Upstream, settings: &Settings) -> Value {
    let mut cluster = cluster(name, &upstream.destination);
    if upstream.is_tls {
        let (host, is_name) = host(&upstream.destination);
        let mut context = json!({"common_tls_context": {"validation_context": {
            "trusted_ca": {"filename": settings.upstream_ca.to_string_lossy()},
            "match_typed_subject_alt_names": [{"san_type": if is_name { "DNS" } else { "IP_ADDRESS" }, "matcher": {"exact": host}}],
        }}});
        if is_name {
            context["sni"] = json!(host);
        }
        cluster["transport_socket"] =
            extension("envoy.transport_sockets.tls", "transport_sockets.tls.v3.UpstreamTlsContext", context);
    }
    cluster
}

fn cluster(name: &str, destination: &Destination<'_>) -> Value {
    let (host, is_name) = host(destination);
    let endpoint = json!({"endpoint": {"address": socket_address(&host, destination.port)}});
    json!({
        "name": name,
        "type": if is_name { "STRICT_DNS" } else { "STATIC" },
        "dns_lookup_family": "V4_PREFERRED",
        "circuit_breakers": raised_circuit_breakers(),
        "load_assignment": {"cluster_name": name, "endpoints": [{"lb_endpoints": [endpoint]}]},
    })
}

fn raised_circuit_breakers() -> Value {
    // When a replica dies, all its checks are retried at once.
    json!({"thresholds": [{"max_connections": MAX_OPEN, "max_requests": MAX_OPEN, "max_pending_requests": MAX_OPEN, "max_retries": 1024}]})
}

/// The host without brackets, and whether it is a name.
fn host(destination: &Destination<'_>) -> (String, bool) {
    match &destination.address {
        Address::Ip(ip) => (ip.to_string(), false),
        Address::Name(name) => (name.to_string(), true),
    }
}
