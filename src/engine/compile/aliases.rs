//! Every spelling of each declared name. An alias stands for its resource as a prefix too, so `projects/123/hr` is
//! `projects/shop/hr`. The spellings all go into `Snapshot::resource_ids`, the only place where names are resolved.

use std::collections::BTreeMap;
use std::iter::{once, successors};

use super::Compiler;
use crate::engine::model::ResourceId;
use crate::engine::select::MAX_NAME_BYTES;

/// The limit on all expanded names together, since aliases on nested resources multiply.
const MAX_SPELLING_BYTES: usize = 64 << 20;
/// Roughly what a spelling takes beside its text.
const SPELLING_OVERHEAD_BYTES: usize = 64;

type NodeId = usize;

/// A tree of names, by segment, in which all spellings of a name lead to one node. Node 0 is the empty name.
struct Names<'a>(Vec<Node<'a>>);

#[derive(Default)]
struct Node<'a> {
    children: BTreeMap<&'a str, NodeId>,
    merged_into: Option<NodeId>,
    /// The resources declared under this name, in the file's order.
    resources: Vec<ResourceId>,
}

struct Spelling {
    text: String,
    node: NodeId,
    /// The position of the spelling that is one segment shorter.
    prefix: Option<usize>,
}

impl Compiler<'_> {
    /// Adds the spellings that aliases imply. A name that is written out keeps its own resource.
    pub(super) fn expand_aliases(&mut self) {
        let resources = &self.config.resources;
        let Some(first_alias) = resources.iter().find_map(|resource| resource.aliases.first()) else { return };
        let mut names = Names(vec![Node::default()]);
        let nodes: Vec<_> = resources.iter().map(|resource| names.insert(&resource.name)).collect();
        for (resource, node) in resources.iter().zip(&nodes) {
            for alias in &resource.aliases {
                let other = names.insert(alias);
                names.merge(*node, other);
            }
        }
        for (id, node) in nodes.into_iter().enumerate() {
            let node = names.current(node);
            names.0[node].resources.push(id);
        }

        let (spellings, left_out) = names.spellings();
        for Spelling { text, node, .. } in spellings {
            if let Some(&id) = names.0[node].resources.first() {
                self.snapshot.resource_ids.entry(text).or_insert(id);
            }
        }
        if let Some(name) = left_out {
            let message = format!("the aliases give too many spellings: {name:?} is not recognised, among others");
            let hint = "remove an alias that lies below or above another name of its resource, or nest fewer aliases";
            self.diagnostics.warning("alias-spellings", first_alias.span, message).hint(hint);
        }
        for node in names.0.iter().filter(|node| node.resources.len() > 1) {
            self.record_duplicates(&node.resources);
        }
    }

    fn record_duplicates(&mut self, duplicates: &[ResourceId]) {
        let first = &self.config.resources[duplicates[0]].name;
        for &id in duplicates {
            self.duplicates.insert(id, duplicates.iter().copied().filter(|duplicate| *duplicate != id).collect());
            let name = &self.config.resources[id].name;
            if name.value != first.value {
                let message = format!("{} is another spelling of {}", name.value, first.value);
                let hint = "merge them into one; until then they share deny rules, tags and audiences, but no grant";
                self.diagnostics.warning("declared-twice", name.span, message).hint(hint);
            }
        }
    }

    /// The other resources that are declared under a spelling of this one's name.
    pub(super) fn duplicates_of(&self, id: ResourceId) -> &[ResourceId] {
        self.duplicates.get(&id).map_or(&[], Vec::as_slice)
    }

    /// Gives each duplicate the deny rules that reach the others, so that no spelling gets past one.
    pub(super) fn share_deny_rules(&mut self) {
        let lineage = |id: ResourceId| self.snapshot.lineage(&self.snapshot.resources[id]).map(|resource| resource.id);
        let shared = self.duplicates.iter().map(|(&id, duplicates)| {
            let mut sources: Vec<_> = duplicates.iter().flat_map(|duplicate| lineage(*duplicate)).collect();
            sources.retain(|source| !lineage(id).any(|own| own == *source));
            sources.sort_unstable();
            sources.dedup();
            (id, sources.iter().flat_map(|source| self.snapshot.resources[*source].deny_rules.0.clone()).collect())
        });
        for (id, groups) in shared.collect::<Vec<(_, Vec<_>)>>() {
            self.snapshot.resources[id].deny_rules.0.extend(groups);
        }
    }
}

impl<'a> Names<'a> {
    /// The node that stands for this one after all merges so far.
    fn current(&self, node: NodeId) -> NodeId {
        successors(Some(node), |node| self.0[*node].merged_into).last().unwrap_or(node)
    }

    fn insert(&mut self, name: &'a str) -> NodeId {
        name.split('/').fold(0, |node, segment| {
            let fresh = self.0.len();
            let child = *self.0[node].children.entry(segment).or_insert(fresh);
            if child == fresh {
                self.0.push(Node::default());
            }
            self.current(child)
        })
    }

    /// Makes two names one, and so also the names that continue them alike.
    fn merge(&mut self, one: NodeId, other: NodeId) {
        let mut pending = vec![(one, other)];
        while let Some((one, other)) = pending.pop() {
            let (one, other) = (self.current(one), self.current(other));
            if one == other {
                continue;
            }
            let (kept, gone) = (one.min(other), one.max(other));
            self.0[gone].merged_into = Some(kept);
            for (segment, child) in std::mem::take(&mut self.0[gone].children) {
                pending.push((*self.0[kept].children.entry(segment).or_insert(child), child));
            }
        }
    }

    /// The spellings, fewest segments first, and the first one that had to be left out.
    fn spellings(&self) -> (Vec<Spelling>, Option<String>) {
        let mut found = vec![Spelling { text: String::new(), node: 0, prefix: None }];
        let (mut next, mut bytes, mut left_out) = (0, 0, None);
        while let Some(node) = found.get(next).map(|spelling| spelling.node) {
            for (segment, child) in &self.0[node].children {
                let child = self.current(*child);
                let text = if next == 0 { (*segment).to_owned() } else { [&found[next].text, "/", segment].concat() };
                bytes += text.len() + SPELLING_OVERHEAD_BYTES;
                if bytes > MAX_SPELLING_BYTES {
                    return (found, left_out.or(Some(text)));
                }
                // With `a/b` an alias of `a`, there is no end to `a/b/b/…`. One round of such a loop is followed.
                let nodes = successors(Some(next), |at| found[*at].prefix).map(|at| found[at].node).chain(once(child));
                if text.len() > MAX_NAME_BYTES || nodes.filter(|node| *node == child).count() > 2 {
                    left_out.get_or_insert(text);
                } else {
                    found.push(Spelling { text, node: child, prefix: Some(next) });
                }
            }
            next += 1;
        }
        (found, left_out)
    }
}
