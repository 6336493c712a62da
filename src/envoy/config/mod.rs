//! A complete Envoy configuration for a policy. docs/envoy.md says why each setting is there.

mod clusters;
mod routes;
mod tunnels;

use std::net::SocketAddr;
use std::path::PathBuf;

use serde_json::{Value, json};

use super::processor::AUTHZ_FILTER;
use crate::engine::Snapshot;
use crate::policy::Upstream;
use crate::request::Destination;

pub(crate) struct Settings {
    pub listen: SocketAddr,
    /// Where iamgate listens. A name stands for all of its addresses.
    pub gate: Destination<'static>,
    /// The listener's certificate chain and key.
    pub tls: Option<(PathBuf, PathBuf)>,
    /// The authorities that `https` upstreams are checked against.
    pub upstream_ca: PathBuf,
    /// The console's host, and where it listens.
    pub console: Option<(String, Upstream)>,
}

pub(crate) fn generate(snapshot: &Snapshot, settings: &Settings) -> Value {
    let manager = "filters.network.http_connection_manager.v3.HttpConnectionManager";
    let mut chain = json!({"filters": [extension("envoy.filters.network.http_connection_manager", manager, connection_manager(snapshot, settings))]});
    if let Some((certificate, key)) = &settings.tls {
        let file = |path: &PathBuf| json!({"filename": path.to_string_lossy()});
        let context = json!({"common_tls_context": {
            "alpn_protocols": ["h2", "http/1.1"],
            "tls_certificates": [{"certificate_chain": file(certificate), "private_key": file(key)}],
        }});
        chain["transport_socket"] =
            extension("envoy.transport_sockets.tls", "transport_sockets.tls.v3.DownstreamTlsContext", context);
    }
    let connections = extension(
        "envoy.resource_monitors.global_downstream_max_connections",
        "resource_monitors.downstream_connections.v3.DownstreamConnectionsConfig",
        json!({"max_active_downstream_connections": 50_000}),
    );
    json!({
        "overload_manager": {"resource_monitors": [connections]},
        "static_resources": {
            "listeners": [{
                "name": "edge",
                "address": socket_address(&settings.listen.ip().to_string(), settings.listen.port()),
                "filter_chains": [chain],
            }],
            "clusters": clusters::all(snapshot, settings),
        },
    })
}

fn connection_manager(snapshot: &Snapshot, settings: &Settings) -> Value {
    let router = extension("envoy.filters.http.router", "filters.http.router.v3.Router", json!({}));
    let [resolver, limiter] = tunnels::filters(&snapshot.selectors);
    let log_format = json!({"log_format": {"json_format": {
        "time": "%START_TIME%",
        "requestId": "%REQ(X-REQUEST-ID)%",
        "method": "%REQ(:METHOD)%",
        "host": "%REQ(:AUTHORITY)%",
        "status": "%RESPONSE_CODE%",
        "principal": format!("%DYNAMIC_METADATA({AUTHZ_FILTER}:principal)%"),
        "reason": format!("%DYNAMIC_METADATA({AUTHZ_FILTER}:reason)%"),
    }}});
    // Some tunnel clients send a password only when they are asked for one.
    let is_407 =
        json!({"comparison": {"op": "EQ", "value": {"default_value": 407, "runtime_key": "iamgate.proxy_challenge"}}});
    let basic_challenge = json!({
        "filter": {"status_code_filter": is_407},
        "headers_to_add": [{"header": {"key": "proxy-authenticate", "value": r#"Basic realm="iamgate""#}}],
    });
    json!({
        "stat_prefix": "edge",
        "use_remote_address": true,
        "strip_trailing_host_dot": true,
        "normalize_path": true,
        "merge_slashes": true,
        "path_with_escaped_slashes_action": "KEEP_UNCHANGED",
        "request_headers_timeout": "10s",
        "stream_idle_timeout": "3600s",
        "always_set_request_id_in_response": true,
        "http_protocol_options": {"accept_http_10": true},
        "http2_protocol_options": {
            "allow_connect": true,
            "max_concurrent_streams": 256,
            "initial_stream_window_size": 1 << 20,
            "initial_connection_window_size": 4 << 20,
        },
        "access_log": [extension("envoy.access_loggers.stdout", "access_loggers.stream.v3.StdoutAccessLog", log_format)],
        "local_reply_config": {"mappers": [basic_challenge]},
        "route_config": {"ignore_port_in_host_matching": true, "virtual_hosts": routes::virtual_hosts(snapshot, settings)},
        // Only what outlives its check is watched, so an ordinary request pays nothing for that.
        "http_filters": [authorization(), router],
        "upgrade_configs": [
            {"upgrade_type": "websocket", "filters": [authorization(), watch(), router]},
            {"upgrade_type": "CONNECT", "enabled": false, "filters": [authorization(), resolver, limiter, watch(), router]},
        ],
    })
}

fn authorization() -> Value {
    let other_replica = extension(
        "envoy.retry_host_predicates.previous_hosts",
        "retry.host.previous_hosts.v3.PreviousHostsPredicate",
        json!({}),
    );
    let settings = json!({
        "grpc_service": {
            "envoy_grpc": {"cluster_name": clusters::CHECKS},
            // A sign-in's callback waits for the identity provider.
            "timeout": "5s",
            "retry_policy": {
                "retry_on": "5xx,reset,connect-failure,unavailable",
                "num_retries": 2,
                "retry_host_predicate": [other_replica],
                "host_selection_retry_max_attempts": 3,
            },
        },
        "failure_mode_allow": false,
        "status_on_error": {"code": "ServiceUnavailable"},
    });
    extension(AUTHZ_FILTER, "filters.http.ext_authz.v3.ExtAuthz", settings)
}

/// Waiting for trailers keeps the side stream open for the connection's life, without any of its bytes.
fn watch() -> Value {
    let settings = json!({
        "grpc_service": {"envoy_grpc": {"cluster_name": clusters::WATCHES}},
        "failure_mode_allow": false,
        "message_timeout": "5s",
        "processing_mode": {
            "request_header_mode": "SEND",
            "response_header_mode": "SKIP",
            "request_trailer_mode": "SEND",
            "response_trailer_mode": "SEND",
        },
        "forward_rules": {"allowed_headers": {"patterns": [{"exact": "x-request-id"}]}},
        "metadata_options": {"forwarding_namespaces": {"untyped": [AUTHZ_FILTER]}},
    });
    extension("envoy.filters.http.ext_proc", "filters.http.ext_proc.v3.ExternalProcessor", settings)
}

fn extension(name: &str, kind: &str, settings: Value) -> Value {
    json!({"name": name, "typed_config": typed(kind, settings)})
}

/// `kind` is a message's name below `envoy.extensions`.
fn typed(kind: &str, settings: Value) -> Value {
    let kind = ("@type".to_owned(), json!(format!("type.googleapis.com/envoy.extensions.{kind}")));
    [kind].into_iter().chain(settings.as_object().cloned().unwrap_or_default()).collect()
}

fn socket_address(address: &str, port: u16) -> Value {
    json!({"socket_address": {"address": address, "port_value": port}})
}

fn authority_matches(matcher: Value) -> Value {
    json!({"name": ":authority", "string_match": matcher})
}
