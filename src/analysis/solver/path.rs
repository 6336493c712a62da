//! Picks a path by demands on its two readings.

use super::Miss;
use super::text::{self, ANY, Demand, Language};
use crate::condition::TextOp;
use crate::request::PathReadings;

/// The digits finish an escape that a prefix has begun.
const FILLERS: &[&str] = &["x", "/x", "0", "A", "B", "20"];

/// Paths with one reading. Every normal reading is one.
pub(super) const CLEAN: Language = Language {
    is_valid: |text| read(text).is_some_and(|path| path.as_sent() == text && path.second().is_none()),
    fillers: FILLERS,
    ..ANY
};

pub(super) const AS_SENT: Language =
    Language { is_valid: |text| read(text).is_some_and(|path| path.as_sent() == text), ..CLEAN };

pub(super) fn normal<'a>(path: &'a PathReadings<'_>) -> &'a str {
    path.second().unwrap_or(path.as_sent())
}

pub(super) fn pick(sent: &[Demand<'_>], normal: &[Demand<'_>], work: &mut u64) -> Result<PathReadings<'static>, Miss> {
    let mut picker = Picker { sent, normal, work };
    let both = [sent, normal].concat();
    let raw = picker.rooted(CLEAN, &both, None).or_else(|clean| {
        let is_star = both.iter().all(|(op, wanted)| op.matches("*") == *wanted);
        let other = if is_star { Ok("*".to_owned()) } else { picker.with_two_readings() };
        other.map_err(|miss| if clean == Miss::Unsure { clean } else { miss })
    })?;
    read(&raw).map(PathReadings::into_owned).ok_or(Miss::Unsure)
}

struct Picker<'a> {
    sent: &'a [Demand<'a>],
    normal: &'a [Demand<'a>],
    work: &'a mut u64,
}

impl Picker<'_> {
    fn with_two_readings(&mut self) -> Result<String, Miss> {
        let sent = self.rooted(AS_SENT, self.sent, None)?;
        let normal = self.rooted(CLEAN, self.normal, None)?;
        if let Some(listed) = text::shortest_list(self.sent) {
            let mut worst = Miss::Impossible;
            for sent in listed.iter().filter(|sent| meets(self.sent, sent) && (AS_SENT.is_valid)(sent)) {
                match self.continued(sent) {
                    Ok(raw) => return Ok(raw),
                    Err(Miss::Unsure) => worst = Miss::Unsure,
                    Err(Miss::Impossible) => {}
                }
            }
            return Err(worst);
        }
        let (start, end) = text::ends(self.sent).ok_or(Miss::Impossible)?;
        let mut stems = vec![sent, format!("/{normal}"), normal];
        let settled = settled_start(start);
        let ending_alike = TextOp::Suffix(end.into());
        for demands in [self.normal, &[self.normal, &[(&ending_alike, true)]].concat()] {
            let normal = match self.rooted(CLEAN, demands, settled.as_deref()) {
                Err(miss) if demands.len() == self.normal.len() => return Err(miss),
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
        let demands = self.sent;
        // A third reading must be allowed too, which it is if it passes for the normal one.
        let wanted = self.normal;
        let is_sure = |raw: &String| read(raw).is_some_and(|path| path.others().all(|other| meets(wanted, other)));
        let mut found = candidates.filter_map(|sent| meets(demands, &sent).then(|| self.continued(&sent).ok())?);
        found.find(is_sure).ok_or(Miss::Unsure)
    }

    /// A path that reads as `sent`: that itself, or with more segments behind a parameter.
    fn continued(&mut self, sent: &str) -> Result<String, Miss> {
        if self.fits(sent) {
            return Ok(sent.to_owned());
        }
        let open = format!("{sent};/");
        let start = read(&open).map(|path| normal(&path).to_owned()).ok_or(Miss::Impossible)?;
        let whole = self.rooted(CLEAN, self.normal, Some(&start))?;
        let raw = [&open, whole.get(start.len()..).unwrap_or_default()].concat();
        if self.fits(&raw) { Ok(raw) } else { Err(Miss::Unsure) }
    }

    fn rooted(&mut self, language: Language, demands: &[Demand<'_>], start: Option<&str>) -> Result<String, Miss> {
        let start = TextOp::Prefix(start.unwrap_or("/").into());
        text::pick(language, &[demands, &[(&start, true)]].concat(), self.work)
    }

    fn fits(&self, raw: &str) -> bool {
        read(raw).is_some_and(|path| meets(self.sent, path.as_sent()) && meets(self.normal, normal(&path)))
    }
}

/// How the normal reading starts, where `start` is such that no dot segment may follow and undo it.
fn settled_start(start: &str) -> Option<String> {
    let longer = format!("{start}x");
    let settled = normal(&read(&longer)?).strip_suffix('x')?.to_owned();
    let in_parameter = start.to_ascii_lowercase().contains("%3b");
    (!in_parameter && read(&format!("{longer}/../x")).is_none()).then_some(settled)
}

fn meets(demands: &[Demand<'_>], text: &str) -> bool {
    demands.iter().all(|(op, wanted)| op.matches(text) == *wanted)
}

fn read(raw: &str) -> Option<PathReadings<'_>> {
    PathReadings::of("OPTIONS", raw).ok().filter(|path| path.raw() == raw)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::Dice;

    #[test]
    fn what_is_true_of_a_real_path_is_never_impossible() {
        let pieces = ["/", "/", "/a", "/b", "/..", "/.", "a", ";x", "%3Bx", "%61", "%2F", "%c3", "\\"];
        let (dice, mut found) = (&mut Dice(1), 0);
        let mut path = || {
            std::iter::repeat_with(|| dice.several(1..=5, |dice| dice.pick(&pieces)).concat())
                .find(|raw| read(raw).is_some())
                .unwrap()
        };
        let paths: Vec<[String; 2]> = (0..1500).map(|_| [path(), path()]).collect();
        for [raw, other] in &paths {
            let (path, other) = (read(raw).unwrap(), read(other).unwrap());
            let ops = dice.several(4..=4, |dice| {
                let text = dice.pick(&[path.as_sent(), normal(&path), other.as_sent()]);
                let (start, end) = text.split_at(dice.below(text.len() + 1));
                dice.pick(&[TextOp::one_of([text]), TextOp::Prefix(start.into()), TextOp::Suffix(end.into())])
            });
            let [sent, normal] = [(&ops[..2], path.as_sent()), (&ops[2..], normal(&path))]
                .map(|(ops, text)| Vec::from_iter(ops.iter().map(|op| (op, op.matches(text)))));
            match pick(&sent, &normal, &mut 0) {
                Ok(picked) => {
                    assert!(meets(&sent, picked.as_sent()) && meets(&normal, super::normal(&picked)), "{raw} {ops:?}");
                    found += 1;
                }
                Err(miss) => assert_eq!(miss, Miss::Unsure, "{raw} {ops:?}"),
            }
        }
        assert!(found > 1400, "only {found} were found");
    }
}
