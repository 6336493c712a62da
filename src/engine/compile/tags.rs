//! Tags: their ids, and what each resource inherits.

use foldhash::{HashMap, HashSet};

use super::Compiler;
use crate::condition::{Tag, Tags};
use crate::engine::model::ResourceId;
use crate::policy::{Diagnostics, Spanned};

/// The limit on one resource's tags. Google allows 50; without a bound, a deep tree takes quadratic memory.
const MAX_TAGS: usize = 1000;

/// Ids by what they name: a key, or a key and a value. An id given once holds wherever that is used.
#[derive(Default)]
struct Ids<'a> {
    by_name: HashMap<(&'a str, Option<&'a str>), &'a str>,
    by_id: HashMap<&'a str, (&'a str, Option<&'a str>)>,
}

impl Compiler<'_> {
    pub(super) fn tags(&mut self, top_down: &[ResourceId]) {
        let mut ids = Ids::default();
        for resource in &self.config.resources {
            let mut own = HashSet::default();
            for (key, tag) in &resource.tags.0 {
                if !own.insert(&key.value) {
                    self.diagnostics
                        .error(key.span, format!("the tag key {:?} is repeated", key.value))
                        .hint("a key has one value");
                }
                ids.record((key, None), tag.0.key_id.as_ref(), "tagKeys/", self.diagnostics);
                ids.record((key, Some(&tag.0.value)), tag.0.value_id.as_ref(), "tagValues/", self.diagnostics);
                if tag.0.value_id.is_some() && tag.0.key_id.is_none() {
                    self.diagnostics.error(tag.0.span, "a valueId needs its keyId").hint("matchTagId reads both");
                }
                self.declared_tags.insert(key.value.clone());
                self.declared_tags.extend(tag.0.value.contains('/').then(|| tag.0.value.clone()));
            }
        }
        self.declared_tags.extend(ids.by_id.keys().map(|id| (*id).to_owned()));
        self.declared_tags.extend(self.config.tag_keys.iter().map(|key| key.value.clone()));

        for &id in top_down {
            let written = &self.config.resources[id];
            let mut own: Vec<_> = written.tags.0.iter().collect();
            for tag in self.duplicates_of(id).iter().flat_map(|duplicate| &self.config.resources[*duplicate].tags.0) {
                if own.iter().all(|(key, _)| key.value != tag.0.value) {
                    own.push(tag);
                }
            }
            let id_of = |key, value| ids.by_name.get(&(key, value)).map(|id| (*id).into());
            let nearest = own.iter().map(|(key, tag)| Tag {
                key: key.as_str().into(),
                value: tag.0.value.as_str().into(),
                key_id: id_of(key, None),
                value_id: id_of(key, Some(&tag.0.value)),
            });
            let mut none = Tags::default();
            let inherited = match self.snapshot.resources[id].parent {
                Some(parent) => &mut self.snapshot.resources[parent].tags,
                None => &mut none,
            };
            let tags = if own.is_empty() { inherited.clone() } else { inherited.overridden_by(nearest.collect()) };
            if !own.is_empty() && tags.are_more_than(MAX_TAGS) {
                self.diagnostics.error(written.name.span, "a resource has at most 1,000 tags, inherited ones included");
                continue;
            }
            self.snapshot.resources[id].tags = tags;
        }
    }
}

impl<'a> Ids<'a> {
    fn record(
        &mut self,
        name: (&'a str, Option<&'a str>),
        id: Option<&'a Spanned<String>>,
        prefix: &str,
        diagnostics: &mut Diagnostics,
    ) {
        let Some(id) = id else { return };
        if id.strip_prefix(prefix).is_none_or(str::is_empty) {
            diagnostics.error(id.span, format!("{:?} is malformed", id.value)).hint(format!("write {prefix}NUMBER"));
        } else if *self.by_name.entry(name).or_insert(id) != id.as_str()
            || *self.by_id.entry(id).or_insert(name) != name
        {
            let hint = "each key, and each value of a key, has one id of its own";
            diagnostics.error(id.span, format!("{} disagrees with the ids on another tag", id.value)).hint(hint);
        }
    }
}
