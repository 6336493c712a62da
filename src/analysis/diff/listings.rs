//! Finds names in a policy's lists as written. A list is read once, however many examples ask.

use std::cell::RefCell;

use foldhash::HashMap;

use crate::policy::Spanned;
use crate::request::permission;

type Written<'a> = &'a Spanned<String>;

/// A list's names with the positions of their items, by what all their spellings share.
type Index<'a> = HashMap<String, Vec<(usize, Written<'a>)>>;

/// The index of each list so far, by the list's address.
#[derive(Default)]
pub(super) struct Listings<'a>(RefCell<HashMap<usize, Index<'a>>>);

impl<'a> Listings<'a> {
    /// Finds the first of the names in `list` that spells the member with this key.
    pub(super) fn member<T, I: IntoIterator<Item = Written<'a>>>(
        &self,
        list: &'a [T],
        names: impl Fn(&'a T) -> I,
        key: &str,
    ) -> Option<(&'a T, Written<'a>)> {
        let last_word = |name: &str| name.rsplit([':', '/', ' ']).next().unwrap_or(name).to_ascii_lowercase();
        self.find(list, names, last_word, &last_word(key), |written| is_spelling_of(written, key))
    }

    pub(super) fn permission(&self, list: &'a [Spanned<String>], canonical: &str) -> Option<Written<'a>> {
        let shared = |name: &str| permission::canonical(name).map(|name| name.to_string()).unwrap_or_default();
        self.find(list, |written| [written], shared, canonical, |_| true).map(|(_, written)| written)
    }

    /// Finds the item with exactly this name.
    pub(super) fn named<T>(&self, list: &'a [T], name_of: impl Fn(&'a T) -> Written<'a>, name: &str) -> Option<&'a T> {
        self.find(list, |item| [name_of(item)], str::to_owned, name, |_| true).map(|(item, _)| item)
    }

    fn find<T, I: IntoIterator<Item = Written<'a>>>(
        &self,
        list: &'a [T],
        names: impl Fn(&'a T) -> I,
        shared: impl Fn(&str) -> String,
        wanted: &str,
        accepts: impl Fn(&str) -> bool,
    ) -> Option<(&'a T, Written<'a>)> {
        let mut lists = self.0.borrow_mut();
        let index = lists.entry(list.as_ptr().addr()).or_insert_with(|| {
            let mut index = HashMap::<_, Vec<_>>::default();
            for (position, item) in list.iter().enumerate() {
                names(item).into_iter().for_each(|name| index.entry(shared(name)).or_default().push((position, name)));
            }
            index
        });
        let (position, written) = index.get(wanted)?.iter().find(|(_, written)| accepts(written))?;
        Some((list.get(*position)?, written))
    }
}

/// Whether `written` names the member with this key. Every spelling ends in the same name as the key.
fn is_spelling_of(written: &str, key: &str) -> bool {
    let name = key.split_once(':').map_or(key, |(_, name)| name);
    let parts = written.len().checked_sub(name.len()).and_then(|at| written.split_at_checked(at));
    parts.is_some_and(|(kind, rest)| {
        rest.eq_ignore_ascii_case(name) && (kind.is_empty() || kind.ends_with([':', '/', ' ']))
    })
}
