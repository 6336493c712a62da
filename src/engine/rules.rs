//! Lists of compiled rules. Resources that name the same file hold the same list.

use std::ops::Deref;
use std::sync::Arc;

use foldhash::HashSet;

use super::index::ByMember;
use super::members::Membership;
use super::model::DenyRule;

/// A list that is cheap to clone.
#[derive(Clone, Debug)]
pub(crate) struct Rules<T>(Arc<[T]>);

/// A resource's deny rules. They come from several policies, each of which may be shared with other resources.
#[derive(Debug, Default)]
pub(crate) struct DenyRules(pub(super) Vec<DenyGroup>);

/// Deny rules with their index. It is cheap to clone.
#[derive(Clone, Debug)]
pub(crate) struct DenyGroup {
    pub(super) rules: Rules<DenyRule>,
    index: ByMember,
}

impl<T> Rules<T> {
    /// The address that all who hold this list have in common, if several do.
    pub(super) fn shared_address(&self) -> Option<*const T> {
        (Arc::strong_count(&self.0) > 1).then(|| self.0.as_ptr())
    }

    /// The rules of these lists, with those of a shared list only once.
    pub(super) fn distinct<'a>(lists: impl Iterator<Item = &'a Self>) -> impl Iterator<Item = &'a T>
    where
        T: 'a,
    {
        let mut seen = HashSet::default();
        lists.filter(move |list| !list.is_empty() && list.shared_address().is_none_or(|at| seen.insert(at))).flatten()
    }
}

impl<T> Default for Rules<T> {
    fn default() -> Self {
        Self(Arc::default())
    }
}

impl<T> FromIterator<T> for Rules<T> {
    fn from_iter<I: IntoIterator<Item = T>>(rules: I) -> Self {
        Self(rules.into_iter().collect())
    }
}

impl<T> Deref for Rules<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.0
    }
}

impl<'a, T> IntoIterator for &'a Rules<T> {
    type Item = &'a T;
    type IntoIter = std::slice::Iter<'a, T>;

    fn into_iter(self) -> Self::IntoIter {
        self.0.iter()
    }
}

impl DenyRules {
    pub(crate) fn iter(&self) -> <&Self as IntoIterator>::IntoIter {
        self.into_iter()
    }

    pub(crate) fn len(&self) -> usize {
        self.0.iter().map(|group| group.rules.len()).sum()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn add(&mut self, group: DenyGroup) {
        if !group.rules.is_empty() {
            self.0.push(group);
        }
    }

    /// Offers each rule that the caller may be a member of, until one is accepted.
    #[inline(always)]
    pub(super) fn find(&self, membership: &Membership, accept: impl Fn(&DenyRule) -> bool) -> Option<&DenyRule> {
        self.0.iter().find_map(|group| group.index.find(&group.rules, membership, &accept))
    }
}

impl<'a> IntoIterator for &'a DenyRules {
    type Item = &'a DenyRule;
    type IntoIter = std::iter::Flatten<std::slice::Iter<'a, DenyGroup>>;

    fn into_iter(self) -> Self::IntoIter {
        self.0.iter().flatten()
    }
}

impl FromIterator<DenyRule> for DenyGroup {
    fn from_iter<I: IntoIterator<Item = DenyRule>>(rules: I) -> Self {
        let rules = Rules::from_iter(rules);
        Self { index: ByMember::new(rules.iter().map(|rule| &rule.denied)), rules }
    }
}

impl<'a> IntoIterator for &'a DenyGroup {
    type Item = &'a DenyRule;
    type IntoIter = std::slice::Iter<'a, DenyRule>;

    fn into_iter(self) -> Self::IntoIter {
        self.rules.iter()
    }
}
