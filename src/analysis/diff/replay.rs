//! Compares two policies on given requests only.

use super::{Change, Comparison, Gap, GapKind, authentication};
use crate::condition::Keys;
use crate::engine::Snapshot;
use crate::request::{Millis, RequestFields};

/// A comparison that is built up one request at a time.
pub(crate) struct Replay<'a> {
    snapshots: [&'a Snapshot; 2],
    now: Millis,
    comparison: Comparison,
}

impl<'a> Replay<'a> {
    pub(crate) fn new(old: &'a Snapshot, new: &'a Snapshot, now: Millis) -> Self {
        Self { snapshots: [old, new], now, comparison: Comparison { replayed: Some(0), ..Comparison::default() } }
    }

    pub(crate) fn add(&mut self, line: usize, request: &RequestFields) -> Result<(), String> {
        let change = Change::of(self.snapshots, request, self.now)?;
        self.comparison.changes.extend(change.map(|change| Change { input_line: Some(line), ..change }));
        self.comparison.replayed = self.comparison.replayed.map(|count| count + 1);
        Ok(())
    }

    /// Returns the comparison. `unread` counts the input lines that could not be read.
    pub(crate) fn finish(mut self, unread: usize, is_from_log: bool) -> Comparison {
        let [old, new] = self.snapshots.map(|snapshot| &snapshot.reads);
        let is_kept = |old: &Keys, new: &Keys| match new {
            Keys::Only(names) => names.iter().all(|name| old.includes(name)),
            Keys::All => old == new,
        };
        let has_headers = is_kept(&old.headers, &new.headers) && (old.every_header || !new.every_header);
        let lacks_fields = is_from_log && !(has_headers && is_kept(&old.claims, &new.claims));
        let kinds =
            [(unread > 0).then_some(GapKind::UnreadLines(unread)), lacks_fields.then_some(GapKind::FieldsNotLogged)];
        let gaps = kinds.into_iter().flatten().map(|kind| Gap { kind, lines: Vec::new() });
        let audiences = Some(authentication::audiences(self.snapshots)).filter(|gap| !gap.lines.is_empty());
        self.comparison.gaps.extend(gaps.chain(authentication::identity(self.snapshots)).chain(audiences));
        self.comparison
    }
}
