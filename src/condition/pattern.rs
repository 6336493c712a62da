//! Regular expressions. CEL's are RE2's, whose syntax is nearly that of the `regex` crate.

use regex::{Regex, RegexBuilder};

/// Bytes of compiled program, for a pattern that the policy holds and for one that a request makes up.
pub(super) const LARGEST_WRITTEN: usize = 10 << 20;
pub(super) const LARGEST_COMPUTED: usize = 1 << 20;

#[derive(Debug)]
pub(super) struct Pattern {
    pub regex: Regex,
    /// The sum of its counted repetitions, which is what makes a short pattern slow.
    pub repeats: usize,
}

impl Pattern {
    pub(super) fn compile(re2: &str, size_limit: usize) -> Result<Self, regex::Error> {
        let (mut translated, mut repeats, mut in_class) = (String::with_capacity(re2.len()), 0usize, false);
        let mut rest = re2;
        while let Some(letter) = rest.chars().next() {
            let literal = |length: usize| (regex::escape(&rest[..length]), length);
            let verbatim = |length: usize| (rest[..length].to_owned(), length);
            let (written, length) = match letter {
                '\\' => escape(rest),
                '[' if in_class => rest
                    .find(":]")
                    .filter(|end| rest.starts_with("[:") && *end < 10)
                    .map_or(literal(1), |end| verbatim(end + 2)),
                '[' => {
                    in_class = true;
                    verbatim(
                        ["[^]", "[]", "["]
                            .iter()
                            .find(|start| rest.starts_with(**start))
                            .map_or(1, |start| start.len()),
                    )
                }
                ']' => {
                    in_class = false;
                    verbatim(1)
                }
                // Doubled, these are operations on sets to `regex`.
                '&' | '~' if in_class => literal(1),
                '-' if in_class && translated.ends_with('-') => literal(1),
                '{' if !in_class => repetition(rest).map_or(literal(1), |(most, length)| {
                    repeats = repeats.saturating_add(most);
                    verbatim(length)
                }),
                _ => verbatim(letter.len_utf8()),
            };
            translated.push_str(&written);
            rest = &rest[length..];
        }
        Ok(Self { regex: RegexBuilder::new(&translated).octal(true).size_limit(size_limit).build()?, repeats })
    }
}

/// What the escape at the start of `text` becomes, and how long it is. RE2's classes are ASCII.
fn escape(text: &str) -> (String, usize) {
    let Some(letter) = text.chars().nth(1) else { return (text.to_owned(), text.len()) };
    let length = 1 + letter.len_utf8();
    let replacement = match letter {
        'd' => "[0-9]",
        'D' => "[^0-9]",
        'w' => "[0-9A-Za-z_]",
        'W' => "[^0-9A-Za-z_]",
        's' => "[\\t\\n\\f\\r ]",
        'S' => "[^\\t\\n\\f\\r ]",
        'b' => "(?-u:\\b)",
        'B' => "(?-u:\\B)",
        '<' | '>' => &text[1..length],
        'Q' => {
            let end = text.find("\\E");
            return (regex::escape(&text[length..end.unwrap_or(text.len())]), end.map_or(text.len(), |end| end + 2));
        }
        'p' | 'P' | 'x' if text[length..].starts_with('{') => {
            let length = text.find('}').map_or(text.len(), |end| end + 1);
            return (text[..length].to_owned(), length);
        }
        _ => &text[..length],
    };
    (replacement.to_owned(), length)
}

/// The largest count in `{n}`, `{n,}` or `{n,m}`, and its length. Any other `{` is itself.
fn repetition(text: &str) -> Option<(usize, usize)> {
    let end = text.bytes().take(16).position(|byte| byte == b'}')?;
    let (least, most) = text[1..end].split_once(',').unwrap_or((&text[1..end], ""));
    let number = |digits: &str| digits.parse::<usize>().ok().filter(|_| !digits.starts_with('+'));
    Some((number(least)?.max(if most.is_empty() { 0 } else { number(most)? }), end + 1))
}

#[cfg(test)]
mod tests {
    use super::*;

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
        ] {
            let regex = Pattern::compile(pattern, LARGEST_WRITTEN).unwrap().regex;
            assert!(regex.is_match(matching) && !regex.is_match(other), "{pattern}");
        }
    }
}
