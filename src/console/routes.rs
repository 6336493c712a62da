//! The page's endpoints, each a POST of JSON to `/api/NAME`. They serve the page only, and may change.

use std::path::Path;
use std::sync::{Arc, Mutex};

use axum::Router;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::entitlements::{self, Stage};
use super::paging::page;
use super::scope::Scope;
use super::{Console, HttpError, Worker, connections, endpoint, explain, members, review, rules, tree, week};
use crate::analysis::lint;
use crate::engine::Snapshot;
use crate::request::{RequestFields, parse_json};
use crate::system::{lock, now};

const WARNINGS_PAGE_SIZE: usize = 10;

/// A cache of the lint warnings of one policy version.
#[derive(Default)]
pub(super) struct Warnings(Mutex<(String, Vec<Value>)>);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct DecisionQuery {
    number: u64,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct PageQuery {
    offset: usize,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct TryQuery {
    /// The form's own fields, which override those in `rest`.
    request: serde_json::Map<String, Value>,
    /// Further fields, as typed: a browser would round their numbers and hide a repeated key.
    #[serde(default)]
    rest: String,
}

pub(super) fn router() -> Router<Arc<Console>> {
    let (quick, slow) = (|query| endpoint(Worker::Quick, query), |query| endpoint(Worker::Slow, query));
    let unknown = quick(|_, _, _| Err(HttpError::not_found("there is no such route")));
    Router::new()
        .route("/api/status", quick(|console, snapshot, _| Ok(console.status(snapshot))))
        .route("/api/decisions", quick(|console, _, body| Ok(console.recent.list(&read(body)?))))
        .route("/api/decision", quick(|console, snapshot, body| console.decision(read(body)?, snapshot)))
        .route("/api/try", quick(|_, snapshot, body| try_request(snapshot, read(body)?)))
        .route("/api/week", slow(|_, snapshot, body| week::schedule(snapshot, &read(body)?, now())))
        .route("/api/resources", quick(|_, snapshot, body| Ok(tree::list(snapshot, &read(body)?))))
        .route("/api/resource", quick(|_, snapshot, body| tree::describe(snapshot, &read(body)?)))
        .route("/api/rules", quick(|_, snapshot, body| rules::list(snapshot, &read(body)?)))
        .route("/api/reached", slow(|_, snapshot, body| tree::list_reached(snapshot, &read(body)?, now())))
        .route("/api/people", quick(|_, snapshot, body| Ok(members::list(snapshot, &read(body)?))))
        .route("/api/person", quick(|_, snapshot, body| members::describe(snapshot, &read(body)?)))
        .route("/api/access", slow(|_, snapshot, body| review::list(&scope(snapshot, body)?, now())))
        .route("/api/members", slow(|_, snapshot, body| review::list_members(&scope(snapshot, body)?, now())))
        .route("/api/entitlements", quick(|_, snapshot, body| Ok(entitlements::list(&scope(snapshot, body)?))))
        .route("/api/pending", quick(|_, snapshot, body| list_grants(snapshot, body, Stage::Pending)))
        .route("/api/active", quick(|_, snapshot, body| list_grants(snapshot, body, Stage::Active)))
        .route("/api/finished", quick(|_, snapshot, body| list_grants(snapshot, body, Stage::Finished)))
        .route("/api/connections", quick(list_connections))
        .route("/api/warnings", slow(|console, snapshot, body| Ok(console.warnings.page(snapshot, read(body)?))))
        // Routes and not a fallback, so that access is checked first.
        .route("/api/", unknown.clone())
        .route("/api/{*unknown}", unknown)
}

fn try_request(snapshot: &Snapshot, query: TryQuery) -> Result<Value, HttpError> {
    explain::explain(snapshot, query.fields().map_err(HttpError::bad_request)?, now())
}

fn list_grants(snapshot: &Snapshot, body: &[u8], stage: Stage) -> Result<Value, HttpError> {
    Ok(entitlements::list_grants(&scope(snapshot, body)?, stage, now()))
}

fn list_connections(console: &Console, snapshot: &Snapshot, body: &[u8]) -> Result<Value, HttpError> {
    Ok(connections::list(&console.gate.watcher, &scope(snapshot, body)?))
}

impl Console {
    fn status(&self, snapshot: &Snapshot) -> Value {
        let (resources, now) = (&snapshot.resources, now());
        let bindings = resources.iter().flat_map(|resource| &resource.bindings);
        json!({
            "server": (self.server_status)(),
            "folder": snapshot.policy.file.parent().unwrap_or(Path::new("")).to_string_lossy(),
            "resources": resources.len(),
            "bindings": bindings.filter(|binding| binding.grant.is_none()).count(),
            "grants": entitlements::count_grants(snapshot, Stage::Active, now),
            "pending": entitlements::count_grants(snapshot, Stage::Pending, now),
            "connections": self.gate.watcher.count(),
            "denyRules": resources.iter().map(|resource| resource.deny_rules.len()).sum::<usize>(),
            "boundaries": snapshot.boundaries.bindings.len(),
        })
    }

    /// What was recorded, what the policy says of it today, and what the shadow policy says if it disagreed.
    fn decision(&self, query: DecisionQuery, snapshot: &Snapshot) -> Result<Value, HttpError> {
        let gone = "this decision is no longer in memory; if there is a decision log, paste its line into “Try it”";
        let entry = self.recent.get(query.number).ok_or(HttpError::not_found(gone))?.describe();
        let record = &entry["record"];
        let request = RequestFields::from_json(&record["request"]).ok().filter(|request| request.time.is_some());
        let replay = |snapshot| explain::explain(snapshot, request.clone()?, now()).ok();
        let shadow = self.gate.shadow.as_ref().filter(|_| record["shadow"]["change"].is_string()).map(|it| it.get());
        let candidate = shadow.as_ref().and_then(|shadow| replay(&shadow.snapshot));
        Ok(json!({"today": replay(snapshot), "candidate": candidate, "entry": entry}))
    }
}

impl TryQuery {
    fn fields(self) -> Result<RequestFields, String> {
        let typed = if self.rest.trim().is_empty() { "{}" } else { &self.rest };
        let mut rest = parse_json(typed).map_err(|error| format!("“More fields” is not valid JSON: {error}"))?;
        if let Some(logged) = rest.get_mut("request") {
            rest = logged.take();
        }
        rest.as_object_mut().ok_or("“More fields” is not a JSON object")?.extend(self.request);
        RequestFields::from_json(&rest)
    }
}

impl Warnings {
    fn page(&self, snapshot: &Snapshot, query: PageQuery) -> Value {
        let (version, warnings) = &mut *lock(&self.0);
        if version != snapshot.version() {
            *warnings =
                lint::warnings(snapshot, now()).iter().map(|warning| warning.to_json(snapshot.sources())).collect();
            snapshot.version().clone_into(version);
        }
        page(warnings, query.offset, WARNINGS_PAGE_SIZE, Value::clone)
    }
}

fn scope<'a>(snapshot: &'a Snapshot, body: &[u8]) -> Result<Scope<'a>, HttpError> {
    Scope::new(snapshot, read(body)?)
}

fn read<T: DeserializeOwned>(body: &[u8]) -> Result<T, HttpError> {
    serde_json::from_slice(body).map_err(HttpError::bad_request)
}
