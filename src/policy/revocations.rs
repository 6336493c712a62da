//! What still takes effect while a policy does not load: suspensions, and the end of grants.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use foldhash::HashMap;

use super::node::Shape;
use super::{Diagnostics, Files, Grant, GrantState, Node, Policy, Sources, decode};
use crate::request::group_name;

/// Access that files which do not load take away from the last good policy. It only grows until they load again.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Revocations {
    /// Members as written. One that is malformed suspends nobody.
    pub suspended: BTreeSet<String>,
    /// By id: the grant as it was closed or shortened, or `None` if the grants file no longer has it.
    grants: BTreeMap<String, Option<Arc<Grant>>>,
}

impl Revocations {
    /// Adds whom `iamgate.yaml` now suspends beyond `policy`, reading past whatever else is wrong in it.
    pub(crate) fn add_suspensions(&mut self, policy: &Policy, files: &mut dyn Files) {
        let Some(text) = files.read(&policy.file).ok().and_then(|bytes| decode(&bytes).ok()) else { return };
        let parse = |text: String| {
            let mut sources = Sources::default();
            let file = sources.add(&policy.file, text);
            Node::parse(sources.get(file)?, file, &mut Diagnostics::default())
        };
        let roots = match parse(text.clone()) {
            Some(root) => vec![root],
            None => ["suspended:", "groups:"].iter().filter_map(|key| parse(yaml_block(&text, key))).collect(),
        };
        let values =
            |name: &'static str| roots.iter().flat_map(Node::entries).filter(move |(key, _)| *key.value == *name);
        let groups = values("groups").flat_map(|(_, groups)| groups.entries());
        let current = with_group_members(
            values("suspended").flat_map(|(_, list)| texts(list)),
            groups.map(|(name, members)| (&*name.value, texts(members))),
        );

        let config = &policy.config;
        let known = with_group_members(
            config.suspended.iter().map(|member| member.as_str()),
            config.groups.0.iter().map(|(name, members)| (name.as_str(), members.iter().map(|it| it.as_str()))),
        );
        self.suspended.extend(current.difference(&known).map(|member| (*member).to_owned()));
    }

    /// Adds the open grants of `policy` that the grants file now closes, shortens or lacks.
    pub(crate) fn add_closed_grants(&mut self, policy: &Policy, files: &mut dyn Files) {
        let Some(stored) = Grant::read_file(&policy.file, files) else { return };
        let stored: HashMap<_, _> = stored.iter().map(|grant| (&grant.id, grant)).collect();
        let is_closed = |grant: &Grant| matches!(grant.state, GrantState::Denied | GrantState::Revoked);
        for served in policy.grants.iter().filter(|grant| !is_closed(grant)) {
            let reduced = match stored.get(&served.id) {
                None => None,
                Some(closed) if is_closed(closed) => Some(Arc::clone(closed)),
                Some(shorter) if shorter.state == served.state && shorter.end_time < served.end_time => {
                    Some(Arc::new(Grant { end_time: shorter.end_time, ..Grant::clone(served) }))
                }
                Some(_) => continue,
            };
            self.grants.insert(served.id.clone(), reduced);
        }
    }
}

impl Policy {
    pub(crate) fn with_revocations(&self, revocations: Revocations) -> Self {
        let reduced = |grant: &Arc<Grant>| revocations.grants.get(&grant.id).cloned().unwrap_or(Some(grant.clone()));
        Self { grants: self.grants.iter().filter_map(reduced).collect(), revocations, ..self.clone() }
    }

    /// A hash of the files' content, and of the revocations on top of them.
    pub(crate) fn version(&self) -> String {
        let Revocations { suspended, grants } = &self.revocations;
        let grants = grants.iter().map(|(id, grant)| format!("{id} {:?}", grant.as_ref().map(|it| it.end_time)));
        self.sources.version(suspended.iter().cloned().chain(grants))
    }
}

/// The members, and everyone in the groups among them at any depth.
fn with_group_members<'a, M: IntoIterator<Item = &'a str>>(
    members: impl Iterator<Item = &'a str>,
    groups: impl Iterator<Item = (&'a str, M)>,
) -> BTreeSet<&'a str> {
    let name_of = |member: &str| {
        let name = member.strip_prefix("group:").or(member.strip_prefix("principalSet://goog/group/"));
        name.map(|name| group_name(name.trim()))
    };
    let mut unvisited: HashMap<_, _> =
        groups.map(|(name, members)| (name_of(name).unwrap_or_else(|| group_name(name.trim())), members)).collect();
    let (mut pending, mut found): (Vec<_>, _) = (members.collect(), BTreeSet::new());
    while let Some(member) = pending.pop() {
        found.insert(member);
        pending.extend(name_of(member).and_then(|name| unvisited.remove(&name)).into_iter().flatten());
    }
    found
}

/// The texts in a list, or the one that stands where the list should.
fn texts(node: &Node) -> Vec<&str> {
    let items = if let Shape::List(items) = &node.shape { items } else { std::slice::from_ref(node) };
    items.iter().filter_map(Node::text).map(str::trim).collect()
}

/// The lines of one top-level key, which may parse although the rest of the file does not.
fn yaml_block(text: &str, key: &str) -> String {
    let mut lines = text.split_inclusive('\n').skip_while(|line| !line.starts_with(key));
    let first = lines.next();
    first.into_iter().chain(lines.take_while(|line| line.starts_with([' ', '-', '#', ']', '\n']))).collect()
}
