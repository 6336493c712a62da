//! Regular expressions. CEL's are RE2's, and run here on the `regex` crate.

mod re2;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, PoisonError, Weak};

use regex::bytes::{Regex, RegexBuilder};

/// Limits on a compiled pattern's size: for a literal in the policy, and for one built from the request.
const MAX_LITERAL_BYTES: usize = 10 << 20;
const MAX_DYNAMIC_BYTES: usize = 1 << 20;

/// A compiled pattern.
#[derive(Debug)]
pub(super) struct Pattern {
    /// The whole pattern, in the `regex` crate's syntax.
    pub source: String,
    /// What every text that matches begins with.
    pub start: String,
    /// The pattern from the last character of `start` on, so that patterns which differ only before it share one
    /// automaton. That character stays as the context for `\b`. It matches bytes, as RE2 does: its `\B` also matches
    /// inside a character.
    regex: Arc<Regex>,
    /// The sum of its counted repetitions, which is what makes a short pattern slow.
    pub repeats: usize,
}

#[derive(Debug, thiserror::Error)]
pub(super) enum PatternError {
    /// A syntax error, which does not load.
    #[error("{0}")]
    Invalid(String),
    /// Another dialect's syntax, which loads and cannot be evaluated.
    #[error("RE2 does not take {0}")]
    Unsupported(&'static str),
}

/// The automata of the policies that are loaded, by their source.
struct Shared {
    in_use: BTreeMap<String, Weak<Regex>>,
    /// The size at which those that have been dropped are next swept out.
    sweep_at: usize,
}

impl Pattern {
    /// Compiles a pattern that a policy spells out. All conditions and snapshots share equal automata.
    pub(super) fn of_literal(re2: &str) -> Result<Self, PatternError> {
        Self::new(re2, Shared::get_or_build)
    }

    /// Compiles a pattern that is only known when a request comes.
    pub(super) fn of_request(re2: &str) -> Result<Self, PatternError> {
        Self::new(re2, |source| build(&source, MAX_DYNAMIC_BYTES))
    }

    fn new(re2: &str, build: impl Fn(String) -> Result<Arc<Regex>, PatternError>) -> Result<Self, PatternError> {
        let re2::Translation { output, repeats, start, last_of_start } = re2::translate(re2)?;
        let anchor = if start.is_empty() { "" } else { "^" };
        let regex = build([anchor, output.get(last_of_start..).unwrap_or_default()].concat())?;
        Ok(Self { source: output, start, regex, repeats })
    }

    pub(super) fn is_match(&self, text: &str) -> bool {
        let skipped = self.start.char_indices().last().map_or(0, |(index, _)| index);
        text.starts_with(&self.start) && text.get(skipped..).is_some_and(|rest| self.regex.is_match(rest.as_bytes()))
    }
}

impl Shared {
    fn get_or_build(source: String) -> Result<Arc<Regex>, PatternError> {
        static SHARED: Mutex<Shared> = Mutex::new(Shared { in_use: BTreeMap::new(), sweep_at: 0 });
        let lock = || SHARED.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(known) = lock().in_use.get(&source).and_then(Weak::upgrade) {
            return Ok(known);
        }
        let regex = build(&source, MAX_LITERAL_BYTES)?;
        let mut shared = lock();
        shared.in_use.insert(source, Arc::downgrade(&regex));
        if shared.in_use.len() >= shared.sweep_at {
            shared.in_use.retain(|_, regex| regex.strong_count() > 0);
            shared.sweep_at = shared.in_use.len() * 2;
        }
        Ok(regex)
    }
}

fn build(source: &str, size_limit: usize) -> Result<Arc<Regex>, PatternError> {
    let cause = |error: regex::Error| error.to_string().lines().last().unwrap_or_default().replace("error: ", "");
    let regex = RegexBuilder::new(source).size_limit(size_limit).build();
    regex.map(Arc::new).map_err(|error| PatternError::Invalid(cause(error)))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::Rng;

    #[test]
    fn patterns_mean_what_they_do_in_re2() {
        for (pattern, matching, other) in [
            (r"^\d\w\s$", "1a ", "٣a "),
            (r"a\>b", "a>b", "a b"),
            (r"^[\<\>]$", "<", "a"),
            (r"^[;&&|]$", "|", "a"),
            (r"^[a~~b]$", "~", "c"),
            (r"^[+--]$", ",", "a"),
            (r"^[[]$", "[", "]"),
            (r"^[]a[:digit:]]+$", "]a1", "b"),
            (r"^[^]\d]$", "a", "1"),
            (r"^/a/{id}$", "/a/{id}", "/a/"),
            (r"^a{2,3}b{,2}$", "aab{,2}", "aab"),
            (r"^\Qa.b\E.$", "a.bc", "axbc"),
            (r"^\141\x{62}\p{Greek}$", "abα", "abc"),
            (r"^/[\pL\pN_-]{1,64}$", "/café-1", "/a/b"),
            (r"^[^\--/]$", "a", "."),
            (r"^[--/]$", ".", "a"),
            (r"^[\d-a]$", "-", "A"),
            (r"^a{01}$", "a{01}", "a"),
            (r"^\p{^Greek}$", "a", "α"),
            (r"^\pC$", "\u{1}", "\u{378}"),
            (r"\B", "aéa", "a"),
        ] {
            let compiled = Pattern::of_literal(pattern).unwrap();
            assert!(compiled.is_match(matching) && !compiled.is_match(other), "{pattern}");
        }
    }

    #[test]
    fn splitting_off_the_literal_start_changes_no_match() {
        let pieces = [
            "a", "a", "b", "/", "é", r"\.", ".", "?", "*", "{2}", "|", r"\b", r"\B", "^", "$", "(?i)", "(?m)", "(a|b)",
            r"\Q\E", "[^a]", "\n",
        ];
        let (rng, mut outcomes) = (&mut Rng(1), [0, 0]);
        for _ in 0..1500 {
            let text = format!("^{}", rng.several(1..=6, |rng| rng.pick(&pieces)).concat());
            let whole = re2::translate(&text).ok().and_then(|translation| Regex::new(&translation.output).ok());
            let pattern = Pattern::of_literal(&text).ok();
            assert_eq!(pattern.is_some(), whole.is_some(), "{text}");
            let Some((pattern, whole)) = pattern.zip(whole) else { continue };
            for _ in 0..20 {
                let start = rng.pick(&["", &pattern.start]);
                let subject = start.to_owned()
                    + &rng.several(0..=3, |rng| rng.pick(&["a", "A", "b", "/", "é", ".", "\n"])).concat();
                assert_eq!(pattern.is_match(&subject), whole.is_match(subject.as_bytes()), "{text} on {subject}");
                outcomes[usize::from(pattern.is_match(&subject))] += usize::from(!pattern.start.is_empty());
            }
        }
        assert!(outcomes.iter().all(|count| *count > 1000), "{outcomes:?}");
    }

    #[test]
    fn patterns_that_differ_only_in_their_start_share_one_automaton() {
        let [one, other] = [r"^/a\.b/c?[0-9]+$", r"\A/team/c?[0-9]+$"].map(|text| Pattern::of_literal(text).unwrap());
        assert_eq!([&one.start, &other.start], ["/a.b/", "/team/"]);
        assert!(Arc::ptr_eq(&one.regex, &other.regex));
    }

    #[test]
    fn unsupported_syntax_differs_from_invalid_syntax() {
        for pattern in ["a++", "a{2}{3}", "(?x)a", r"(a)\1", r"\u0061", r"\pl", r"\p{Grek}", "(a{100}){11}", "[[:a:]]"]
        {
            assert!(matches!(Pattern::of_literal(pattern), Err(PatternError::Unsupported(_))), "{pattern}");
        }
        for pattern in ["(", ")", "[a", "*", "[z-a]", "(?=a)", r"\y", "\\", r"\xé", r"\p{Nothing}", "a{2,1}"] {
            assert!(matches!(Pattern::of_literal(pattern), Err(PatternError::Invalid(_))), "{pattern}");
        }
    }
}
