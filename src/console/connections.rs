//! The tunnels and WebSockets that this replica watches.

use serde_json::{Value, json};

use super::scope::Scope;
use crate::gate::Watcher;
use crate::request::format_time;

pub(super) fn list(watcher: &Watcher, scope: &Scope<'_>) -> Value {
    let mut pager = scope.pager();
    watcher.for_each(|connection| {
        let caller = connection.principal.as_deref().unwrap_or("anonymous");
        let resource = connection.resource.as_deref().unwrap_or_default();
        if scope.search.is_in([caller, resource, &connection.target])
            && scope.includes_caller(caller)
            && scope.includes_resource(resource)
        {
            pager.offer(|| connection.clone());
        }
    });
    pager.describe(|connection| {
        json!({
            "requestId": connection.request_id,
            "principal": connection.principal,
            "resource": connection.resource,
            "target": connection.target,
            "isTunnel": connection.is_tunnel,
            "opened": format_time(connection.opened),
        })
    })
}
