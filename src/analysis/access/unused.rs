//! The members of bindings that no logged allow needed.

use std::borrow::Cow;
use std::collections::BTreeMap;

use foldhash::HashSet;
use serde::Serialize;

use crate::engine::members::MemberId;
use crate::engine::model::Binding;
use crate::engine::{Snapshot, written_member};
use crate::policy::Span;
use crate::request::permission::IAP_SERVICE;
use crate::request::{Access, Millis};

/// What the requests so far have needed. Its size depends on the policy alone.
pub(crate) struct Usage<'a> {
    snapshot: &'a Snapshot,
    /// Bindings go by where they are written, since resources may share a file.
    needed: HashSet<(Span, MemberId)>,
    /// The times of the first and the last request.
    pub period: Option<(Millis, Millis)>,
    pub allows: usize,
}

/// One member of one binding.
#[derive(Debug, Serialize)]
pub(crate) struct Unused<'a> {
    pub member: Cow<'a, str>,
    /// The first of the resources that have the binding.
    pub resource: &'a str,
    pub role: &'a str,
    pub condition: Option<&'a str>,
    pub file: Cow<'a, str>,
    pub line: usize,
}

impl<'a> Usage<'a> {
    pub(crate) fn new(snapshot: &'a Snapshot) -> Self {
        Self { snapshot, needed: HashSet::default(), period: None, allows: 0 }
    }

    /// Replays one request. `was_allowed` is the verdict in its record, if it came with one.
    pub(crate) fn add(&mut self, access: &Access<'_>, was_allowed: Option<bool>) {
        let (first, last) = self.period.unwrap_or((access.time, access.time));
        self.period = Some((first.min(access.time), last.max(access.time)));
        let snapshot = self.snapshot;
        let decision = snapshot.decide(access);
        if !was_allowed.unwrap_or(decision.allowed()) {
            return;
        }
        self.allows += 1;
        let Some(resource) = decision.resource else { return };
        let membership = snapshot.members.of(&access.caller);
        let mut evaluation = snapshot.evaluation(resource, access, &membership);
        let needed: Vec<&Binding> = if decision.allowed() {
            evaluation.facts.paths().filter_map(|path| evaluation.with_path(path).granting_binding()).collect()
        } else {
            // The record may lack what today's conditions read, so any of the caller's bindings may be the one.
            let bindings = snapshot.lineage(resource).flat_map(|above| above.bindings.iter());
            bindings.filter(|binding| evaluation.matches_role_and_member(binding)).collect()
        };
        let members = needed.iter().filter_map(|it| Some((it.written.span, membership.certainly_in(&it.members)?)));
        self.needed.extend(members);
    }

    /// Lists them in the order of the files. Grants end by themselves, and calls to the API are in no decision log, so
    /// neither a grant nor a role that reads or sets policies is listed.
    pub(crate) fn unused(&self) -> Vec<Unused<'a>> {
        let snapshot = self.snapshot;
        let is_for_api = |name: &String| name.starts_with(IAP_SERVICE) && name.ends_with("etIamPolicy");
        let administers = Vec::from_iter(snapshot.roles.iter().map(|role| role.permissions.iter().any(is_for_api)));
        let mut bindings = BTreeMap::new();
        for resource in &snapshot.resources {
            for binding in resource.bindings.iter().filter(|it| it.grant.is_none() && !administers[it.role]) {
                bindings.entry(binding.written.span).or_insert((resource, binding));
            }
        }
        let each = bindings.into_iter().flat_map(|(span, (resource, binding))| {
            let members = binding.members.iter().filter(move |member| !self.needed.contains(&(span, *member)));
            members.filter_map(|member| written_member(&snapshot.members.get(member).key)).map(move |member| {
                let (file, line) = snapshot.sources().file_and_line(span);
                let condition = binding.condition.as_ref().map(|condition| condition.text().trim());
                Unused {
                    member,
                    resource: &resource.name,
                    role: &snapshot.roles[binding.role].name,
                    condition,
                    file,
                    line,
                }
            })
        });
        each.collect()
    }
}
