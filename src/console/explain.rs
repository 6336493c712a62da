//! The engine's explanation of a request, with what the page needs to lay it out.

use serde_json::{Value, json};

use super::{HttpError, entitlements, recent, snippets, week};
use crate::condition::syntax::statement_spans;
use crate::engine::{Reason, Snapshot};
use crate::request::{Millis, RequestFields, format_time};

pub(super) fn explain(snapshot: &Snapshot, mut request: RequestFields, now: Millis) -> Result<Value, HttpError> {
    // What is copied from here gives the same verdict tomorrow.
    request.time.get_or_insert_with(|| format_time(now));
    let access = request.to_access(now).map_err(HttpError::bad_request)?;
    let explanation = snapshot.explain_read(&access);
    let mut laid_out = json!(explanation);
    for rule in items(&mut laid_out, "steps").flat_map(|step| items(step, "rules")) {
        add_gaps(rule.get_mut("condition"));
    }
    let ungranted = access.as_ref().ok().filter(|_| explanation.reason == Reason::NoBinding);
    let offer = ungranted.and_then(|access| snapshot.entitlement_allowing(access, |_| true));
    Ok(json!({
        "explanation": laid_out,
        "missedGrant": ungranted.and_then(|access| entitlements::missed_grant(snapshot, access, now)),
        "entitlement": offer.map(|entitlement| entitlement.written.name.as_str()),
        "request": request,
        "requestText": json!(request).to_string(),
        "target": recent::target(&request),
        "readsTime": access.as_ref().is_ok_and(|access| week::reads_time(snapshot, access)),
        "command": snippets::command(&snapshot.policy.file.to_string_lossy(), &request),
        "testCase": snippets::test_case(&request, explanation.allowed),
    }))
}

/// Adds the text before, between and after the statements, so that the page can mark each in its place.
fn add_gaps(condition: Option<&mut Value>) {
    let Some(condition) = condition.filter(|condition| condition.is_object()) else { return };
    let mut statements = 0;
    for statement in items(condition, "statements") {
        add_gaps(statement.get_mut("level"));
        statements += 1;
    }
    let text = condition["expression"].as_str().unwrap_or_default();
    let spans = statement_spans(text);
    let starts = [0].into_iter().chain(spans.iter().map(|span| span.end));
    let ends = spans.iter().map(|span| span.start).chain([text.len()]);
    let gaps: Option<Vec<_>> = starts.zip(ends).map(|(start, end)| text.get(start..end)).collect();
    condition["gaps"] = json!(gaps.filter(|_| spans.len() == statements));
}

fn items<'a>(object: &'a mut Value, key: &str) -> impl Iterator<Item = &'a mut Value> + use<'a> {
    object.get_mut(key).and_then(Value::as_array_mut).into_iter().flatten()
}
