//! Encodes the tests of tags. This mirrors how `engine` inherits them.

use std::collections::BTreeMap;

use foldhash::HashMap;

use crate::analysis::solver::{Formula, Formulas};
use crate::condition::{Tag, TagTest};
use crate::engine::model::ResourceId;
use crate::engine::{Resource, Snapshot};

/// A key or its id, with or without a value or its id.
type TagName<'a> = (&'a str, Option<&'a str>);

/// For each tag, the resources where a test of it may come out differently than on the parent.
pub(crate) struct TagChanges<'a> {
    snapshot: &'a Snapshot,
    places: HashMap<TagName<'a>, Vec<ResourceId>>,
}

impl<'a> TagChanges<'a> {
    pub(crate) fn of(snapshot: &'a Snapshot) -> Self {
        let mut siblings = Vec::from_iter(&snapshot.resources);
        siblings.sort_by_key(|resource| resource.parent);
        let mut places = HashMap::<_, Vec<_>>::default();
        for siblings in siblings.chunk_by(|one, next| one.parent == next.parent) {
            let inherited = siblings[0].parent.into_iter().flat_map(|parent| snapshot.resources[parent].tags.iter());
            let inherited: HashMap<&str, &Tag> = inherited.map(|tag| (tag.key.as_str(), tag)).collect();
            for resource in siblings {
                // A key can be given another value, but never taken away.
                for tag in resource.tags.iter() {
                    let above = inherited.get(tag.key.as_str()).copied();
                    if above != Some(tag) {
                        let names = above.into_iter().chain([tag]).flat_map(names);
                        names.for_each(|name| places.entry(name).or_default().push(resource.id));
                    }
                }
            }
        }
        Self { snapshot, places }
    }

    /// True if the request selects a resource that passes the test: one of some subtrees, less their exceptions.
    pub(crate) fn passes(&self, formulas: &mut Formulas, test: &TagTest, within: &[Formula]) -> Formula {
        let resources = &self.snapshot.resources;
        let passes = |resource: &Resource| test.matches(&resource.tags);
        let parent_passes = |resource: &Resource| resource.parent.is_some_and(|parent| passes(&resources[parent]));
        let places = self.places.get(&(test.key.as_str(), test.value.as_deref())).into_iter().flatten();
        let (tops, exceptions): (Vec<_>, Vec<_>) = places
            .map(|id| &resources[*id])
            .filter(|resource| passes(resource) != parent_passes(resource))
            .partition(|resource| passes(resource));
        let mut subtrees: BTreeMap<_, _> = tops.iter().map(|top| (top.id, vec![within[top.id]])).collect();
        for exception in exceptions {
            let top = self.snapshot.lineage(exception).find(|above| subtrees.contains_key(&above.id));
            if let Some(parts) = top.and_then(|top| subtrees.get_mut(&top.id)) {
                parts.push(within[exception.id]);
            }
        }
        let subtrees = subtrees.into_values().map(|parts| {
            let is_excepted = formulas.any(parts[1..].iter().copied());
            formulas.all([parts[0], !is_excepted])
        });
        let subtrees: Vec<_> = subtrees.collect();
        formulas.any(subtrees)
    }
}

/// Every way in which a test can name the tag.
fn names(tag: &Tag) -> impl Iterator<Item = TagName<'_>> {
    let by_id = tag.key_id.as_deref().map(|key| (key, tag.value_id.as_deref()));
    [(tag.key.as_str(), Some(tag.value.as_str()))].into_iter().chain(by_id).flat_map(|name| [name, (name.0, None)])
}
