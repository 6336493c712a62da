//! Virtual hosts. Envoy must pick the one whose resource iamgate picks for the same request.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::{AUTHZ_FILTER, Settings, authority_matches, clusters, tunnels, typed};
use crate::engine::{Resource, Snapshot};
use crate::policy::Upstream;

/// A host that both read alike. iamgate also reads `a.example.com..` and non-ASCII spellings as listed names, which
/// Envoy would hand to a wildcard's app.
const PLAIN_HOST: &str = r"[A-Za-z0-9_-]+(\.[A-Za-z0-9_-]+)*(:[0-9]+)?";

pub(super) fn virtual_hosts(snapshot: &Snapshot, settings: &Settings) -> Vec<Value> {
    let selectors = &snapshot.selectors;
    // By resource, and then by whether the domains are wildcards.
    let mut domains = BTreeMap::<_, Vec<String>>::new();
    for (host, id) in &selectors.hosts {
        domains.entry((*id, false)).or_default().push(host.to_string());
    }
    for (suffix, id) in &selectors.host_suffixes {
        domains.entry((*id, true)).or_default().push(format!("*{suffix}"));
    }
    if let Some(id) = selectors.any_host {
        domains.entry((id, true)).or_default().push("*".to_owned());
    }
    let listed = domains.into_iter().map(|((id, is_wildcard), mut domains)| {
        domains.sort();
        virtual_host(&domains, snapshot.resources.get(id), is_wildcard)
    });
    // It carries tunnels, and `/_iamgate/` on a host that only signs people in.
    let others = selectors.any_host.is_none().then(|| virtual_host(&["*".to_owned()], None, true));
    listed.chain(settings.console.iter().map(console)).chain(others).collect()
}

/// The console signs people in itself.
fn console((host, upstream): &(String, Upstream)) -> Value {
    let route = json!({
        "match": {"prefix": "/"},
        "route": {"cluster": clusters::name_of(upstream), "timeout": "0s"},
        "typed_per_filter_config": unchecked(),
    });
    json!({"name": host, "domains": [host], "routes": [tunnels::route(), route]})
}

fn unchecked() -> Value {
    json!({AUTHZ_FILTER: typed("filters.http.ext_authz.v3.ExtAuthzPerRoute", json!({"disabled": true}))})
}

fn virtual_host(domains: &[String], resource: Option<&Resource>, is_wildcard: bool) -> Value {
    let not_found = |matched: Value| json!({"match": matched, "direct_response": {"status": 404}});
    let mut routes = vec![tunnels::route()];
    if let Some(resource) = resource
        && let Some(upstream) = &resource.written.upstream
    {
        let mut matched = json!({"prefix": "/"});
        if is_wildcard {
            matched["headers"] = json!([authority_matches(json!({"safe_regex": {"regex": PLAIN_HOST}}))]);
        }
        // Pinned, so that an app stays under its own resource when hosts move and this file is not printed again.
        let pinned = json!({"check_settings": {"context_extensions": {"resource": resource.name}}});
        routes.push(json!({
            "match": matched,
            "route": {"cluster": clusters::name_of(upstream), "timeout": "0s"},
            "typed_per_filter_config": {AUTHZ_FILTER: typed("filters.http.ext_authz.v3.ExtAuthzPerRoute", pinned)},
        }));
    } else {
        routes.push(not_found(json!({"prefix": "/_iamgate/"})));
    }
    if is_wildcard || routes.last().is_some_and(|route| route["route"].is_null()) {
        let mut rest = not_found(json!({"prefix": "/"}));
        rest["typed_per_filter_config"] = unchecked();
        routes.push(rest);
    }
    json!({"name": domains.first(), "domains": domains, "routes": routes})
}
