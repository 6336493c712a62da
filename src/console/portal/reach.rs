//! What one person can reach: their access review, without the rules that it rests on.

use std::io;
use std::time::{Duration, Instant};

use serde::Serialize;
use serde_json::{Value, json};

use crate::analysis::access::{Query, Row, What, When, Who, review};
use crate::engine::Resource;
use crate::gate::Session;
use crate::policy::{SelectBy, Spanned};
use crate::request::{RequestFields, permission};

const MAX_PLACES: usize = 200;
const MAX_ADDRESSES: usize = 10;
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
    /// The resource's audiences lack that of the browser's session.
    needs_token: bool,
}

pub(super) fn of(session: &Session) -> Value {
    let snapshot = session.snapshot();
    let parents: foldhash::HashSet<_> = snapshot.resources.iter().filter_map(|resource| resource.parent).collect();
    let query =
        Query { who: Who::Verified(session.caller()), what: What::Everything, permission: None, now: session.time };
    let (mut places, started) = (Vec::new(), Instant::now());
    let require = |holds: bool| if holds { Ok(()) } else { Err(io::Error::from(io::ErrorKind::QuotaExceeded)) };
    let mut add = |row| {
        require(places.len() < MAX_PLACES)?;
        let place = Place::of(session, &row, |resource| parents.contains(&resource.id));
        places.extend(place.filter(|place| places.last() != Some(place)));
        Ok(())
    };
    let is_complete =
        review(snapshot, query, &mut add, &mut |_, _| require(started.elapsed() < MAX_REVIEW_TIME)).is_ok();
    json!({"items": places, "complete": is_complete})
}

impl<'a> Place<'a> {
    /// `None` for what is only on request, and for a row without an address, unless only routes name its resource.
    fn of(session: &'a Session, row: &Row<'a>, is_parent: impl Fn(&Resource) -> bool) -> Option<Self> {
        let snapshot = session.snapshot();
        let resource = snapshot.resource(row.resource).filter(|_| row.when != When::OnRequest)?;
        let (hosts, destinations) = (&resource.written.hosts[..], &resource.written.destinations[..]);
        let is_web = row.permission == permission::display(permission::WEB);
        let lists: [&[Spanned<String>]; 2] = match snapshot.selectors.by {
            _ if resource.permission.is_some() => [hosts, destinations],
            None | Some(SelectBy::Host | SelectBy::Workload) if is_web => [hosts, &[]],
            _ => [destinations, &[]],
        };
        let listed = lists[0].len() + lists[1].len();
        // A condition may keep the person from some of several addresses, whose names are then not theirs to see.
        let is_shown =
            |address: &&str| row.when == When::Always || listed == 1 || is_allowed_now(session, address, is_web);
        let mut all = lists.into_iter().flatten().map(|address| address.as_str()).filter(is_shown);
        let addresses = Vec::from_iter(all.by_ref().take(MAX_ADDRESSES));
        let is_named_only = hosts.is_empty() && destinations.is_empty() && !is_parent(resource);
        (is_named_only || listed > 0).then(|| Self {
            resource: row.resource,
            addresses,
            more_addresses: all.count(),
            when: row.when,
            has_grant: row.via.iter().any(|via| via.grant.is_some()),
            needs_token: !session.is_meant_for(&resource.audiences),
        })
    }
}

/// False also for a pattern, which is no one address.
fn is_allowed_now(session: &Session, address: &str, is_web: bool) -> bool {
    let request = RequestFields {
        url: is_web.then(|| format!("https://{address}/")),
        destination: (!is_web).then(|| address.to_owned()),
        ..RequestFields::default()
    };
    let Ok(Ok(access)) = request.to_access(session.time) else { return false };
    session.decide_as_caller(access).allowed()
}
