//! The comparison against brute force: whatever the engine shows on many requests, it must have found.

use std::ops::Range;

use super::{Comparison, Direction, GapKind, compare};
use crate::analysis::generator::{self, NOW, PolicyGenerator};
use crate::engine::Snapshot;
use crate::request::{Access, RequestFields};
use crate::testing::{Rng, load_config};

const EFFORT: u64 = 100_000_000;

fn snapshot(text: &str) -> Snapshot {
    load_config(text).unwrap_or_else(|report| panic!("{report}"))
}

fn access(request: &RequestFields) -> Access<'static> {
    request.to_access(NOW).unwrap().unwrap()
}

/// Returns how many directions had a change that brute force saw too, and how many were proved to have none.
fn compare_with_brute_force(seeds: Range<u64>, interprets: bool) -> (usize, usize) {
    let requests = Rng(1).several(1500..=1500, |rng| RequestFields::from_json(&generator::request(rng)).unwrap());
    let mut requests: Vec<_> = requests.into_iter().map(|request| (access(&request), request)).collect();
    let (mut seen, mut proved, mut at_limit) = (0, 0, 0);
    for seed in seeds {
        let (mut generator, rng) = (PolicyGenerator::new(seed, interprets), &mut Rng(seed));
        let mut text = generator.write();
        let mut old = snapshot(&text);
        let mut decisions: Vec<bool> = Vec::new();
        for edit in 0..8 {
            let before = text.clone();
            while text == before {
                rng.several(1..=if edit < 6 { 1 } else { 4 }, |rng| generator.mutate(rng));
                text = generator.write();
            }
            let new = snapshot(&text);
            let comparison = compare(&old, &new, NOW, EFFORT, &mut |_, _| {}).unwrap();
            let context = |comparison: &Comparison| format!("seed {seed}, edit {edit}\n{before}\n{text}\n{comparison}");
            // The one known limit: a few mixes of tests that only a path with several readings could pass.
            let is_limit = |kind: &GapKind| *kind == GapKind::IncompleteTheory("request.path");
            at_limit += usize::from(comparison.gaps.iter().any(|gap| is_limit(&gap.kind)));
            let is_excused = |kind: &GapKind| is_limit(kind) || (interprets && matches!(kind, GapKind::Interpreted(_)));
            assert!(comparison.gaps.iter().all(|gap| is_excused(&gap.kind)), "{}", context(&comparison));
            for change in &comparison.changes {
                let written = RequestFields::from_json(&serde_json::to_value(&change.request).unwrap()).unwrap();
                let gains = change.direction == Direction::Gains;
                let allowed = [&old, &new].map(|snapshot| snapshot.decide(&access(&written)).allowed());
                assert!(allowed == [!gains, gains] && !change.lines.is_empty(), "{}", context(&comparison));
            }
            // Examples lie on the edges of classes, which makes them good requests for the pairs to come.
            let examples =
                comparison.changes.iter().take(2).map(|change| (access(&change.request), change.request.clone()));
            requests.extend(examples.take(3000 - requests.len()));
            decisions.extend(requests[decisions.len()..].iter().map(|(access, _)| old.decide(access).allowed()));
            let after: Vec<bool> = requests.iter().map(|(access, _)| new.decide(access).allowed()).collect();
            for (direction, gains) in [(Direction::Gains, true), (Direction::Loses, false)] {
                let shown = decisions.iter().zip(&after).position(|(old, new)| (*old, *new) == (!gains, gains));
                let is_found = comparison.changes.iter().any(|change| change.direction == direction);
                if let Some(index) = shown.filter(|_| !is_found && comparison.is_complete()) {
                    panic!("missed {}\n{}", serde_json::json!(requests[index].1), context(&comparison));
                }
                seen += usize::from(shown.is_some_and(|index| index < 1500));
                proved += usize::from(!is_found && comparison.is_complete());
            }
            (old, decisions) = (new, after);
        }
    }
    // One rule at the limit shows in several edits, which weighs more in the shorter run.
    let proofs_for_each = if interprets { 25 } else { 250 };
    assert!(at_limit * proofs_for_each <= proved, "{at_limit} pairs are incomplete over their paths");
    (seen, proved)
}

/// `IAMGATE_DIFF_SEEDS=100..1000` makes a long run.
fn seeds(usual: u64) -> Range<u64> {
    let Ok(range) = std::env::var("IAMGATE_DIFF_SEEDS") else { return 0..usual };
    let (first, end) = range.split_once("..").unwrap();
    first.parse().unwrap()..end.parse().unwrap()
}

#[test]
fn typed_policies_are_compared_completely() {
    let (seen, proved) = compare_with_brute_force(seeds(50), false);
    assert!(seen > 150 && proved > 150, "one outcome is rare: {seen} seen, {proved} proved");
}

#[test]
fn interpreted_statements_never_yield_a_false_proof() {
    let (seen, proved) = compare_with_brute_force(seeds(15), true);
    assert!(seen > 40 && proved > 40, "one outcome is rare: {seen} seen, {proved} proved");
}
