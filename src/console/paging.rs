//! Searching and paging, so that no response grows with the policy.

use serde::{Deserialize, Deserializer};
use serde_json::{Value, json};

/// Text to look for, in any case. An empty one is found everywhere.
#[derive(Default)]
pub(super) struct Search {
    typed: String,
    lowercase: String,
}

/// Keeps one page of the items that it is offered. An offset past the end, as after a reload, gives the last page.
pub(super) struct Pager<T> {
    shown: Vec<T>,
    offset: usize,
    size: usize,
    total: usize,
}

impl Search {
    pub(super) fn typed(&self) -> &str {
        &self.typed
    }

    pub(super) fn text(&self) -> &str {
        &self.lowercase
    }

    pub(super) fn is_empty(&self) -> bool {
        self.typed.is_empty()
    }

    pub(super) fn is_in<T: AsRef<str>>(&self, texts: impl IntoIterator<Item = T>) -> bool {
        self.is_empty() || texts.into_iter().any(|text| text.as_ref().to_lowercase().contains(&self.lowercase))
    }
}

impl<'de> Deserialize<'de> for Search {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let typed = String::deserialize(deserializer)?.trim().to_owned();
        Ok(Self { lowercase: typed.to_lowercase(), typed })
    }
}

impl<T> Pager<T> {
    pub(super) fn new(offset: usize, size: usize) -> Self {
        Self { shown: Vec::new(), offset: offset / size * size, size, total: 0 }
    }

    /// Counts an item, and makes it only if it may be shown.
    pub(super) fn offer(&mut self, item: impl FnOnce() -> T) {
        if self.total < self.offset.saturating_add(self.size) {
            if self.shown.len() == self.size {
                self.shown.clear();
            }
            self.shown.push(item());
        }
        self.total += 1;
    }

    /// True once the page is full, and another is known to follow.
    pub(super) fn has_next(&self) -> bool {
        self.total > self.offset.saturating_add(self.size)
    }

    pub(super) fn shown(&self) -> &[T] {
        &self.shown
    }

    pub(super) fn describe(&self, describe: impl FnMut(&T) -> Value) -> Value {
        let offset = self.offset.min(self.total - self.shown.len());
        let items: Vec<_> = self.shown.iter().map(describe).collect();
        json!({"items": items, "offset": offset, "size": self.size, "total": self.total})
    }
}

/// Describes one page of the items.
pub(super) fn page<T>(items: &[T], offset: usize, size: usize, mut describe: impl FnMut(&T) -> Value) -> Value {
    let mut pager = Pager::new(offset, size);
    items.iter().for_each(|item| pager.offer(|| item));
    pager.describe(|item| describe(item))
}

/// The first few of a long list, with those that were searched for in front.
pub(super) fn excerpt<T: AsRef<str>>(texts: impl IntoIterator<Item = T>, search: &Search) -> Value {
    const MAX_SHOWN_ITEMS: usize = 30;
    let (found, others): (Vec<_>, Vec<_>) = texts.into_iter().partition(|text| search.is_in([text]));
    let shown: Vec<_> = found.iter().chain(&others).take(MAX_SHOWN_ITEMS).map(AsRef::as_ref).collect();
    json!({"shown": shown, "more": found.len() + others.len() - shown.len()})
}
