//! The rows of `iamgate access`, a page at a time.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::ControlFlow;
use std::time::{Duration, Instant};

use http::StatusCode;
use serde_json::{Value, json};

use super::HttpError;
use super::members::{self, Member};
use super::paging::{Search, excerpt};
use super::scope::Scope;
use crate::analysis::access::{Query, Row, What, When, Who, review};
use crate::engine::Snapshot;
use crate::request::Millis;

/// How long a review goes on only to count the rows that follow its page.
const COUNT_TIMEOUT: Duration = Duration::from_secs(1);
/// Shorter than the wait for a worker, so that the next question is still answered.
const REVIEW_TIMEOUT: Duration = Duration::from_secs(15);
const MAX_SHOWN_BINDINGS: usize = 10;

pub(super) fn list(scope: &Scope<'_>, now: Millis) -> Result<Value, HttpError> {
    let who = scope.member.as_ref().map_or(Who::Everyone, Member::who);
    let what = scope.resource.map_or(What::Everything, What::Resource);
    let (started, mut pager, mut is_counted) = (Instant::now(), scope.pager(), true);
    let is_complete = each_row(scope.snapshot, who, what, now, |row| {
        let groups = row.via.iter().flat_map(|via| &via.groups).map(|group| &**group);
        let other = if scope.resource.is_some() { &row.principal } else { row.resource };
        if scope.search.is_in([other].into_iter().chain(row.entitlement).chain(groups)) {
            pager.offer(|| row);
        }
        is_counted = !pager.has_next() || started.elapsed() < COUNT_TIMEOUT;
        if is_counted { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    })?;
    let mut page = pager.describe(describe);
    page["isLowerBound"] = json!(!is_counted);
    page["isComplete"] = json!(is_complete);
    Ok(page)
}

/// Those directly in the scope's set. On a resource, each comes with their own access, which a deny rule may take away.
pub(super) fn list_members(scope: &Scope<'_>, now: Millis) -> Result<Value, HttpError> {
    let set = scope.member.as_ref().ok_or_else(|| HttpError::bad_request("name a group as `principal`"))?;
    let mut pager = scope.pager();
    members::inside(scope.snapshot, set).into_iter().for_each(|name| pager.offer(|| name));
    let mut access: BTreeMap<_, Vec<(String, When)>> = pager.shown().iter().map(|name| (name, Vec::new())).collect();
    if let Some(resource) = scope.resource.filter(|_| !access.is_empty()) {
        each_row(scope.snapshot, Who::Everyone, What::Resource(resource), now, |row| {
            let found = (row.permission, row.when);
            if let Some(own) = access.get_mut(&row.principal).filter(|own| !own.contains(&found)) {
                own.push(found);
            }
            ControlFlow::Continue(())
        })?;
    }
    Ok(pager.describe(|name| json!({"name": name, "access": access.get(name)})))
}

/// The names of the resources for which the member has a row.
pub(super) fn reached(snapshot: &Snapshot, member: &Member, now: Millis) -> Result<BTreeSet<String>, HttpError> {
    let mut names = BTreeSet::new();
    each_row(snapshot, member.who(), What::Everything, now, |row| {
        names.insert(row.resource.to_owned());
        ControlFlow::Continue(())
    })?;
    Ok(names)
}

/// Visits rows until `visit` breaks. If it never does, returns whether the solver decided them all.
fn each_row<'a>(
    snapshot: &'a Snapshot,
    who: Who<'a>,
    what: What<'a>,
    now: Millis,
    mut visit: impl FnMut(Row<'a>) -> ControlFlow<()> + Send,
) -> Result<Option<bool>, HttpError> {
    let (started, mut has_enough) = (Instant::now(), false);
    let in_time = || match started.elapsed() > REVIEW_TIMEOUT {
        true => Err(io::Error::other("this review takes too long for the console; run `iamgate access`")),
        false => Ok(()),
    };
    let mut emit = |row| {
        has_enough = visit(row).is_break();
        if has_enough { Err(io::ErrorKind::QuotaExceeded.into()) } else { in_time() }
    };
    match review(snapshot, Query { who, what, permission: None, now }, &mut emit, &mut |_, _| in_time()) {
        Ok(is_complete) => Ok(Some(is_complete)),
        Err(_) if has_enough => Ok(None),
        Err(error) => Err(HttpError(StatusCode::SERVICE_UNAVAILABLE, error.to_string())),
    }
}

fn describe(row: &Row<'_>) -> Value {
    let all = &Search::default();
    let via = row.via.iter().take(MAX_SHOWN_BINDINGS).map(|via| {
        json!({
            "groups": excerpt(&via.groups, all),
            "role": via.role,
            "file": via.file,
            "line": via.line,
            "condition": via.condition,
            "grant": via.grant,
        })
    });
    json!({
        "principal": row.principal,
        "resource": row.resource,
        "permission": row.permission,
        "when": row.when,
        "entitlement": row.entitlement,
        "via": Vec::from_iter(via),
        "omitted": row.omitted.unwrap_or(0) + row.via.len().saturating_sub(MAX_SHOWN_BINDINGS),
        "restrictions": excerpt(row.restrictions(), all),
    })
}
