//! Searching and paging, so that no response grows with the policy.

use serde::{Deserialize, Deserializer};
use serde_json::{Value, json};

/// Text to look for, in any case. An empty one is found everywhere.
#[derive(Default)]
pub(super) struct Search(String);

impl Search {
    pub(super) fn text(&self) -> &str {
        &self.0
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn is_in<T: AsRef<str>>(&self, texts: impl IntoIterator<Item = T>) -> bool {
        self.is_empty() || texts.into_iter().any(|text| text.as_ref().to_lowercase().contains(&self.0))
    }
}

impl<'de> Deserialize<'de> for Search {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Ok(Self(String::deserialize(deserializer)?.trim().to_lowercase()))
    }
}

/// Describes one page of the items. An offset past the end, as after a reload, gives the last page.
pub(super) fn page<T>(items: &[T], offset: usize, size: usize, describe: impl FnMut(&T) -> Value) -> Value {
    let offset = offset.min(items.len().saturating_sub(1) / size * size);
    let shown: Vec<_> = items.iter().skip(offset).take(size).map(describe).collect();
    json!({"items": shown, "offset": offset, "size": size, "total": items.len()})
}

/// The first few of a long list, with those that were searched for in front.
pub(super) fn excerpt<T: AsRef<str>>(texts: impl IntoIterator<Item = T>, search: &Search) -> Value {
    const MAX_SHOWN_ITEMS: usize = 30;
    let (found, others): (Vec<_>, Vec<_>) = texts.into_iter().partition(|text| search.is_in([text]));
    let shown: Vec<_> = found.iter().chain(&others).take(MAX_SHOWN_ITEMS).map(AsRef::as_ref).collect();
    json!({"shown": shown, "more": found.len() + others.len() - shown.len()})
}
