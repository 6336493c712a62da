//! A resource's tags.

use std::sync::Arc;

use smol_str::SmolStr;

/// The most inherited tags that each child copies. Any more are shared.
const MAX_COPIED_TAGS: usize = 32;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Tag {
    pub key: SmolStr,
    pub value: SmolStr,
    pub key_id: Option<SmolStr>,
    pub value_id: Option<SmolStr>,
}

/// The nearest value of every key. It has two layers however deep the resource is.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Tags {
    near: Arc<[Tag]>,
    /// Shared with other resources. A key in `near` hides the same key here.
    far: Arc<[Tag]>,
}

impl Tags {
    /// The tags of a child that has some of its own. It may rearrange these, so that the child's siblings share them.
    pub(crate) fn overridden_by(&mut self, mut own: Vec<Tag>) -> Self {
        if self.near.len() > MAX_COPIED_TAGS {
            *self = Self { far: self.iter().cloned().collect(), near: Arc::default() };
        }
        let inherited: Vec<_> = self.near.iter().filter(|tag| !has_key(&own, &tag.key)).cloned().collect();
        own.extend(inherited);
        Self { near: own.into(), far: Arc::clone(&self.far) }
    }

    /// Each key's tag, nearest first.
    pub(crate) fn iter(&self) -> impl Iterator<Item = &Tag> + Clone {
        self.near.iter().chain(self.far.iter().filter(|tag| !has_key(&self.near, &tag.key)))
    }

    pub(crate) fn are_more_than(&self, count: usize) -> bool {
        self.near.len() + self.far.len() > count && self.iter().nth(count).is_some()
    }

    /// The tag with a key. The test must read only the key or its id, which is the same in every tag with that key.
    pub(super) fn with_key(&self, has_key: impl Fn(&Tag) -> bool) -> Option<&Tag> {
        self.near.iter().chain(&*self.far).find(|tag| has_key(tag))
    }
}

fn has_key(tags: &[Tag], key: &str) -> bool {
    tags.iter().any(|tag| tag.key == key)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::testing::Rng;

    #[test]
    fn the_nearest_value_of_each_key_holds() {
        let rng = &mut Rng(1);
        let mut tree = vec![(Tags::default(), BTreeMap::new())];
        for id in 0..300 {
            let own: BTreeMap<SmolStr, SmolStr> =
                (0..1 + rng.below(50)).map(|_| (rng.below(90).to_string().into(), id.to_string().into())).collect();
            let parent = rng.below(tree.len());
            let (inherited, expected) = &mut tree[parent];
            let expected = expected.clone().into_iter().chain(own.clone()).collect();
            let own = own.into_iter().map(|(key, value)| Tag { key, value, key_id: None, value_id: None });
            let tags = inherited.overridden_by(own.collect());
            tree.push((tags, expected));
        }
        for (tags, expected) in &tree {
            assert_eq!(tags.iter().count(), expected.len());
            assert!(!tags.are_more_than(expected.len()));
            assert!(tags.iter().all(|tag| expected[&tag.key] == tag.value));
            assert!(expected.iter().all(|(key, value)| tags.with_key(|tag| tag.key == *key).unwrap().value == *value));
        }
    }
}
