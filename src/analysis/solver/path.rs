//! The theory solver for paths, which are constrained both as sent and in their normal reading.

use super::NoValue;
use super::text::{self, ANY, Constraint, Language};
use crate::condition::TextOp;
use crate::request::PathReadings;

/// Fillers for paths. The digits finish an escape that a prefix has begun.
const FILLERS: &[&str] = &["x", "/x", "0", "A", "B", "20"];

/// Paths with one reading. Every normal reading is one.
pub(super) const NORMAL: Language = Language {
    is_valid: |text| read(text).is_some_and(|path| path.as_sent() == text && path.second().is_none()),
    fillers: FILLERS,
    ..ANY
};

pub(super) const AS_SENT: Language =
    Language { is_valid: |text| read(text).is_some_and(|path| path.as_sent() == text), ..NORMAL };

pub(super) fn normal<'a>(path: &'a PathReadings<'_>) -> &'a str {
    path.second().unwrap_or(path.as_sent())
}

/// Finds a path whose two readings satisfy their constraints.
pub(super) fn find_value(
    sent: &[Constraint<'_>],
    normal: &[Constraint<'_>],
    work: &mut u64,
) -> Result<PathReadings<'static>, NoValue> {
    let mut solver = PathSolver { sent, normal, work };
    let both = [sent, normal].concat();
    let raw = solver.find_with_prefix(NORMAL, &both, None).or_else(|clean| {
        let is_star = both.iter().all(|(op, wanted)| op.matches("*") == *wanted);
        let other = if is_star { Ok("*".to_owned()) } else { solver.with_two_readings() };
        other.map_err(|failure| if clean == NoValue::Unknown { clean } else { failure })
    })?;
    read(&raw).map(PathReadings::into_owned).ok_or(NoValue::Unknown)
}

struct PathSolver<'a> {
    sent: &'a [Constraint<'a>],
    normal: &'a [Constraint<'a>],
    work: &'a mut u64,
}

impl PathSolver<'_> {
    fn with_two_readings(&mut self) -> Result<String, NoValue> {
        let sent = self.find_with_prefix(AS_SENT, self.sent, None)?;
        let normal = self.find_with_prefix(NORMAL, self.normal, None)?;
        if let Some(listed) = text::shortest_list(self.sent) {
            let mut worst = NoValue::Unsat;
            for sent in listed.iter().filter(|sent| satisfies(self.sent, sent) && (AS_SENT.is_valid)(sent)) {
                match self.with_parameter(sent) {
                    Ok(raw) => return Ok(raw),
                    Err(NoValue::Unknown) => worst = NoValue::Unknown,
                    Err(NoValue::Unsat) => {}
                }
            }
            return Err(worst);
        }
        let (start, end) = text::required_affixes(self.sent).ok_or(NoValue::Unsat)?;
        let mut stems = vec![sent, format!("/{normal}"), normal];
        let settled = normal_prefix(start);
        let ending_alike = TextOp::Suffix(end.into());
        for constraints in [self.normal, &[self.normal, &[(&ending_alike, true)]].concat()] {
            let normal = match self.find_with_prefix(NORMAL, constraints, settled.as_deref()) {
                Err(failure) if constraints.len() == self.normal.len() => return Err(failure),
                other => other.unwrap_or_default(),
            };
            // Unless the start is settled, dot segments lead from it to any normal reading.
            let rest = normal.get(settled.as_ref().map_or(0, String::len)..).unwrap_or_default();
            let back = "/..".repeat(start.matches('/').count());
            stems.extend([
                format!("{start}{rest}"),
                format!("{start}/{rest}"),
                format!("{start}x{back}{normal}"),
                start.to_owned(),
            ]);
        }
        let tails = [String::new(), end.to_owned(), format!("x{end}"), format!("/x{end}")];
        let candidates = stems.iter().flat_map(|stem| tails.iter().map(move |tail| format!("{stem}{tail}")));
        let constraints = self.sent;
        // A third reading must be allowed too, which it is if it passes for the normal one.
        let wanted = self.normal;
        let is_sure = |raw: &String| read(raw).is_some_and(|path| path.others().all(|other| satisfies(wanted, other)));
        let mut found =
            candidates.filter_map(|sent| satisfies(constraints, &sent).then(|| self.with_parameter(&sent).ok())?);
        found.find(is_sure).ok_or(NoValue::Unknown)
    }

    /// Finds a path that reads as `sent`: either that itself, or with more segments after a `;` parameter.
    fn with_parameter(&mut self, sent: &str) -> Result<String, NoValue> {
        if self.fits(sent) {
            return Ok(sent.to_owned());
        }
        let open = format!("{sent};/");
        let start = read(&open).map(|path| normal(&path).to_owned()).ok_or(NoValue::Unsat)?;
        let whole = self.find_with_prefix(NORMAL, self.normal, Some(&start))?;
        let raw = [&open, whole.get(start.len()..).unwrap_or_default()].concat();
        if self.fits(&raw) { Ok(raw) } else { Err(NoValue::Unknown) }
    }

    fn find_with_prefix(
        &mut self,
        language: Language,
        constraints: &[Constraint<'_>],
        start: Option<&str>,
    ) -> Result<String, NoValue> {
        let start = TextOp::Prefix(start.unwrap_or("/").into());
        text::find_value(language, &[constraints, &[(&start, true)]].concat(), self.work)
    }

    fn fits(&self, raw: &str) -> bool {
        read(raw).is_some_and(|path| satisfies(self.sent, path.as_sent()) && satisfies(self.normal, normal(&path)))
    }
}

/// Returns the prefix of the normal reading, if no dot segment may follow `start` and undo it.
fn normal_prefix(start: &str) -> Option<String> {
    let longer = format!("{start}x");
    let settled = normal(&read(&longer)?).strip_suffix('x')?.to_owned();
    let in_parameter = start.to_ascii_lowercase().contains("%3b");
    (!in_parameter && read(&format!("{longer}/../x")).is_none()).then_some(settled)
}

fn satisfies(constraints: &[Constraint<'_>], text: &str) -> bool {
    constraints.iter().all(|(op, wanted)| op.matches(text) == *wanted)
}

fn read(raw: &str) -> Option<PathReadings<'_>> {
    PathReadings::of("OPTIONS", raw).ok().filter(|path| path.raw() == raw)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::Rng;

    #[test]
    fn constraints_that_a_real_path_meets_are_never_unsat() {
        let pieces = ["/", "/", "/a", "/b", "/..", "/.", "a", ";x", "%3Bx", "%61", "%2F", "%c3", "\\"];
        let (rng, mut found) = (&mut Rng(1), 0);
        let mut path = || {
            std::iter::repeat_with(|| rng.several(1..=5, |rng| rng.pick(&pieces)).concat())
                .find(|raw| read(raw).is_some())
                .unwrap()
        };
        let paths: Vec<[String; 2]> = (0..1500).map(|_| [path(), path()]).collect();
        for [raw, other] in &paths {
            let (path, other) = (read(raw).unwrap(), read(other).unwrap());
            let ops = rng.several(4..=4, |rng| {
                let text = rng.pick(&[path.as_sent(), normal(&path), other.as_sent()]);
                let (start, end) = text.split_at(rng.below(text.len() + 1));
                rng.pick(&[TextOp::one_of([text]), TextOp::Prefix(start.into()), TextOp::Suffix(end.into())])
            });
            let [sent, normal] = [(&ops[..2], path.as_sent()), (&ops[2..], normal(&path))]
                .map(|(ops, text)| Vec::from_iter(ops.iter().map(|op| (op, op.matches(text)))));
            match find_value(&sent, &normal, &mut 0) {
                Ok(picked) => {
                    assert!(
                        satisfies(&sent, picked.as_sent()) && satisfies(&normal, super::normal(&picked)),
                        "{raw} {ops:?}"
                    );
                    found += 1;
                }
                Err(failure) => assert_eq!(failure, NoValue::Unknown, "{raw} {ops:?}"),
            }
        }
        assert!(found > 1400, "only {found} were found");
    }
}
