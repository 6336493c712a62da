//! The questions that the page asks, each a POST of JSON to `/api/NAME`. They serve the page only, and may change.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Mutex;

use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::paging::page;
use super::{Console, Refusal, explain, rules, tree, week};
use crate::analysis::lint;
use crate::engine::Snapshot;
use crate::request::{RequestFields, parse_json};
use crate::system::{lock, now};

const WARNINGS_ON_A_PAGE: usize = 10;

/// The warnings of the version that was last asked about.
#[derive(Default)]
pub(super) struct Warnings(Mutex<(String, Vec<Value>)>);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Numbered {
    number: u64,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Paged {
    offset: usize,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Trial {
    /// The form's own fields, which override those in `rest`.
    request: serde_json::Map<String, Value>,
    /// JSON as it was typed: a browser would round its numbers and hide a repeated key.
    #[serde(default)]
    rest: String,
}

pub(super) fn is_slow(route: &str) -> bool {
    matches!(route, "week" | "warnings")
}

impl Console {
    pub(super) fn route(&self, route: &str, body: &[u8], snapshot: &Snapshot) -> Result<Value, Refusal> {
        match route {
            "status" => Ok(self.status(snapshot)),
            "decisions" => Ok(self.recent.list(&read(body)?)),
            "decision" => self.decision(read::<Numbered>(body)?.number, snapshot),
            "try" => explain::answer(snapshot, read::<Trial>(body)?.fields().map_err(Refusal::bad_input)?, now()),
            "week" => week::answer(snapshot, &read(body)?, now()),
            "resources" => Ok(tree::list(snapshot, &read(body)?)),
            "resource" => tree::describe(snapshot, &read(body)?),
            "rules" => rules::list(snapshot, &read(body)?, now()),
            "warnings" => Ok(self.warnings.page(snapshot, read::<Paged>(body)?.offset)),
            _ => Err(Refusal::not_found("there is no such route")),
        }
    }

    fn status(&self, snapshot: &Snapshot) -> Value {
        let (resources, now) = (&snapshot.resources, now());
        let bindings = resources.iter().flat_map(|resource| &resource.bindings);
        let grants = bindings.clone().filter_map(|binding| binding.grant.as_ref()).filter(|grant| grant.is_open(now));
        json!({
            "server": (self.server_status)(),
            "folder": snapshot.policy.file.parent().unwrap_or(Path::new("")).to_string_lossy(),
            "resources": resources.len(),
            "bindings": bindings.clone().filter(|binding| binding.grant.is_none()).count(),
            "grants": grants.map(|grant| &grant.id).collect::<BTreeSet<_>>().len(),
            "denyRules": resources.iter().map(|resource| resource.deny_rules.len()).sum::<usize>(),
            "boundaries": snapshot.boundaries.bindings.len(),
        })
    }

    /// What was recorded, what the policy says of it today, and what the shadow policy says if it disagreed.
    fn decision(&self, number: u64, snapshot: &Snapshot) -> Result<Value, Refusal> {
        let gone = "this decision is no longer in memory; if there is a decision log, paste its line into “Try it”";
        let entry = self.recent.get(number).ok_or(Refusal::not_found(gone))?.describe();
        let record = &entry["record"];
        let request = RequestFields::from_json(&record["request"]).ok().filter(|request| request.time.is_some());
        let replay = |snapshot| explain::answer(snapshot, request.clone()?, now()).ok();
        let shadow = self.gate.shadow.as_ref().filter(|_| record["shadow"]["change"].is_string()).map(|it| it.get());
        let candidate = shadow.as_ref().and_then(|shadow| replay(&shadow.snapshot));
        Ok(json!({"today": replay(snapshot), "candidate": candidate, "entry": entry}))
    }
}

impl Trial {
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
    fn page(&self, snapshot: &Snapshot, offset: usize) -> Value {
        let (version, warnings) = &mut *lock(&self.0);
        if version != snapshot.version() {
            *warnings =
                lint::warnings(snapshot, now()).iter().map(|warning| warning.to_json(snapshot.sources())).collect();
            snapshot.version().clone_into(version);
        }
        page(warnings, offset, WARNINGS_ON_A_PAGE, Value::clone)
    }
}

fn read<T: DeserializeOwned>(body: &[u8]) -> Result<T, Refusal> {
    serde_json::from_slice(body).map_err(Refusal::bad_input)
}
