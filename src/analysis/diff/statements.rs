//! The interpreted statements of both policies, for saying which one left a comparison incomplete.

use std::cell::OnceCell;

use foldhash::HashMap;

use super::attribution::{MAX_LINES, merge};
use super::{Gap, GapKind, Line, Side};
use crate::condition::{Statement, Test};
use crate::engine::{RuleKind, Snapshot};
use crate::policy::Span;

/// Where each interpreted statement is written. Most comparisons never ask.
pub(super) struct Statements<'a> {
    snapshots: [&'a Snapshot; 2],
    places: OnceCell<HashMap<&'a Test, Vec<Place<'a>>>>,
}

struct Place<'a> {
    text: &'a str,
    side: Side,
    span: Span,
}

impl<'a> Statements<'a> {
    pub(super) fn new(snapshots: [&'a Snapshot; 2]) -> Self {
        Self { snapshots, places: OnceCell::new() }
    }

    pub(super) fn text(&self, test: &Test) -> &'a str {
        self.find(test).first().map_or("", |place| place.text)
    }

    fn find(&self, test: &Test) -> &[Place<'a>] {
        self.places.get_or_init(|| self.gather()).get(test).map_or(&[], Vec::as_slice)
    }

    pub(super) fn is_in_both(&self, test: &Test) -> bool {
        Side::BOTH.iter().all(|side| self.find(test).iter().any(|place| place.side == *side))
    }

    pub(super) fn gap(&self, test: &Test) -> Gap {
        let places = self.find(test);
        let text = super::shortened(self.text(test));
        let kind = match test {
            Test::Text(..) => GapKind::TooManySpellings(text),
            _ => GapKind::Interpreted(text),
        };
        let mut lines = Vec::new();
        merge(
            &mut lines,
            places
                .iter()
                .take(MAX_LINES)
                .map(|place| Line::at(self.snapshots[place.side as usize], place.side, place.span)),
        );
        Gap { kind, lines }
    }

    #[expect(clippy::mutable_key_type, reason = "a regular expression's cache is no part of a test's hash")]
    fn gather(&self) -> HashMap<&'a Test, Vec<Place<'a>>> {
        let mut places = HashMap::<_, Vec<_>>::default();
        for side in Side::BOTH {
            let snapshot = self.snapshots[side as usize];
            let rules = snapshot.resources.iter().flat_map(|resource| {
                resource.bindings.iter().map(RuleKind::Binding).chain(resource.deny_rules.iter().map(RuleKind::Deny))
            });
            let rules = rules.chain(snapshot.boundaries.bindings.iter().map(RuleKind::Boundary));
            let levels = snapshot.policy.config.access_levels.iter();
            let of_levels =
                levels.filter_map(|level| Some((snapshot.levels.get(&level.name)?, &level.custom.as_ref()?.expr)));
            for (condition, written) in rules.filter_map(RuleKind::condition).chain(of_levels) {
                let mut has_opaque = false;
                condition.visit(&mut |statement, _| has_opaque |= may_be_opaque(statement));
                let statements = if has_opaque { condition.statements() } else { Vec::new() };
                for (statement, bytes) in statements.into_iter().filter(|(statement, _)| may_be_opaque(statement)) {
                    let text = condition.text().get(bytes.clone()).unwrap_or_default();
                    places.entry(&statement.test).or_default().push(Place {
                        text,
                        side,
                        span: snapshot.sources().within(&written.expression, bytes),
                    });
                }
            }
        }
        places
    }
}

fn may_be_opaque(statement: &Statement) -> bool {
    matches!(statement.test, Test::Interpreted(_)) || statement.spellings.is_some()
}
