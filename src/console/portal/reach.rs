//! What one person can reach: their access review, without the rules that it rests on.

use std::io;
use std::time::{Duration, Instant};

use serde::Serialize;
use serde_json::{Value, json};

use crate::analysis::access::{Query, Row, What, When, Who, review};
use crate::engine::{Resource, Snapshot};
use crate::gate::Session;
use crate::policy::{SelectBy, Spanned};
use crate::request::permission;

const MAX_PLACES: usize = 200;
const MAX_ADDRESSES: usize = 10;
/// The review stops at its first row after this long.
const MAX_REVIEW_TIME: Duration = Duration::from_secs(2);

/// All that the page gets of a row. Conditions and `via` would show other people's rules.
#[derive(PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
struct Place<'a> {
    resource: &'a str,
    /// Hosts or destinations.
    addresses: Vec<&'a str>,
    more_addresses: usize,
    when: When,
    /// A just-in-time grant gives some of the access.
    has_grant: bool,
}

pub(super) fn of(session: &Session) -> Value {
    let snapshot = session.snapshot();
    let parents: foldhash::HashSet<_> = snapshot.resources.iter().filter_map(|resource| resource.parent).collect();
    let query =
        Query { who: Who::Caller(session.caller()), what: What::Everything, permission: None, now: session.time };
    let (mut places, started) = (Vec::new(), Instant::now());
    let mut add = |row| {
        if places.len() == MAX_PLACES || started.elapsed() > MAX_REVIEW_TIME {
            return Err(io::ErrorKind::QuotaExceeded.into());
        }
        let place = Place::of(snapshot, &row, |resource| parents.contains(&resource.id));
        places.extend(place.filter(|place| places.last() != Some(place)));
        Ok(())
    };
    let is_complete = review(snapshot, query, &mut add, &mut |_, _| {}).is_ok();
    json!({"items": places, "complete": is_complete})
}

impl<'a> Place<'a> {
    /// `None` for what is only on request, and for a row without an address, unless only routes name its resource.
    fn of(snapshot: &'a Snapshot, row: &Row<'a>, is_parent: impl Fn(&Resource) -> bool) -> Option<Self> {
        let resource = snapshot.resource(row.resource).filter(|_| row.when != When::OnRequest)?;
        let (hosts, destinations) = (&resource.written.hosts[..], &resource.written.destinations[..]);
        let is_web = row.permission == permission::display(permission::WEB);
        let lists: [&[Spanned<String>]; 2] = match snapshot.selectors.by {
            _ if resource.permission.is_some() => [hosts, destinations],
            None | Some(SelectBy::Host | SelectBy::Workload) if is_web => [hosts, &[]],
            _ => [destinations, &[]],
        };
        let mut all = lists.into_iter().flatten().map(|address| address.as_str());
        let addresses = Vec::from_iter(all.by_ref().take(MAX_ADDRESSES));
        let is_named_only = hosts.is_empty() && destinations.is_empty() && !is_parent(resource);
        (is_named_only || !addresses.is_empty()).then(|| Self {
            resource: row.resource,
            addresses,
            more_addresses: all.count(),
            when: row.when,
            has_grant: row.via.iter().any(|via| via.grant.is_some()),
        })
    }
}
