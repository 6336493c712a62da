//! The ways in which a back end may read a path. Access needs each allowed.

use std::borrow::Cow;

use super::Malformed;

const CONTROL_CHARACTER: Malformed = Malformed("the path has a control character");

/// A request's path, as sent and in the normal forms that a back end may resolve it to.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct PathReadings<'a> {
    /// The path as it came, without query and fragment.
    raw: Cow<'a, str>,
    /// The normalised path. Absent where it equals `raw`.
    normal: Option<String>,
    /// The normal reading of what stands before the first `;`, where that is yet another.
    cut: Option<Box<str>>,
}

impl<'a> PathReadings<'a> {
    pub(crate) fn of(method: &str, target: &'a str) -> Result<Self, Malformed> {
        let raw = without_query(target);
        if !(raw.starts_with('/') || (raw == "*" && method == "OPTIONS")) {
            return Err(Malformed("the path does not start with /"));
        }
        if is_already_normal(raw) {
            return Ok(Self { raw: raw.into(), normal: None, cut: None });
        }
        let normal = normalise(raw)?;
        let cut = match raw.split_once(';') {
            Some((sent, _)) => Some(normalise(sent)?).filter(|cut| cut != sent && *cut != normal),
            None => None,
        };
        Ok(Self { raw: raw.into(), normal: (normal != raw).then_some(normal), cut: cut.map(Into::into) })
    }

    pub(crate) fn raw(&self) -> &str {
        &self.raw
    }

    /// The path as sent, cut at its first `;`.
    #[inline]
    pub(crate) fn as_sent(&self) -> &str {
        match self.normal {
            None => &self.raw,
            Some(_) => self.raw.split(';').next().unwrap_or_default(),
        }
    }

    /// The normal reading, when it differs from [`Self::as_sent`].
    #[inline]
    pub(crate) fn second(&self) -> Option<&str> {
        self.normal.as_deref().filter(|normal| *normal != self.as_sent())
    }

    /// Each reading but [`Self::as_sent`]. There is a third only beside a second.
    pub(crate) fn others(&self) -> impl Iterator<Item = &str> + Clone {
        self.cut.as_deref().into_iter().chain(self.second())
    }

    pub(crate) fn into_owned(self) -> PathReadings<'static> {
        PathReadings { raw: self.raw.into_owned().into(), normal: self.normal, cut: self.cut }
    }
}

pub(crate) fn without_query(target: &str) -> &str {
    let end = target.bytes().position(|byte| byte == b'?' || byte == b'#');
    end.and_then(|end| target.get(..end)).unwrap_or(target)
}

fn is_already_normal(path: &str) -> bool {
    let mut after_slash = false;
    path.bytes().all(|byte| {
        let needs_normalising =
            matches!(byte, ..b' ' | 0x7f.. | b'%' | b';' | b'\\') || (after_slash && matches!(byte, b'/' | b'.'));
        after_slash = byte == b'/';
        !needs_normalising
    })
}

fn normalise(raw: &str) -> Result<String, Malformed> {
    let (decoded, is_obfuscated) = decode(raw)?;
    let mut kept: Vec<&str> = Vec::new();
    let mut ends_in_slash = false;
    for segment in decoded.split('/') {
        let is_dots = matches!(segment, "." | "..");
        // Back ends disagree on whether dots resolve before or after the rest.
        if is_dots && is_obfuscated {
            return Err(Malformed("the path mixes a dot segment with escapes, parameters or extra slashes"));
        }
        ends_in_slash = is_dots || segment.is_empty();
        if segment == ".." {
            kept.pop();
        } else if !ends_in_slash {
            kept.push(segment);
        }
    }
    let mut normal: String = kept.iter().flat_map(|segment| ["/", segment]).collect();
    if ends_in_slash {
        normal.push('/');
    }
    Ok(normal)
}

/// Drops parameters and decodes what has a plain spelling. Also tells whether there was any of that, or `//`.
fn decode(raw: &str) -> Result<(String, bool), Malformed> {
    let mut decoded = String::with_capacity(raw.len());
    let mut is_obfuscated = raw.contains("//");
    let mut in_parameter = false;
    let mut previous_escape = None;
    let mut characters = raw.chars();
    while let Some(raw_char) = characters.next() {
        let escape = if raw_char == '%' { Some(escaped_byte(&mut characters)?) } else { None };
        let decoded_char = escape.map_or(raw_char, char::from);
        let is_control = match escape {
            Some(byte @ 0x80..) => byte < 0xa0 && previous_escape == Some(0xc2),
            _ => decoded_char.is_control(),
        };
        if is_control {
            return Err(CONTROL_CHARACTER);
        }
        previous_escape = escape;
        match (decoded_char, escape) {
            ('/', None) => {
                in_parameter = false;
                decoded.push('/');
            }
            ('/' | '\\', _) if in_parameter => {
                return Err(Malformed("the path has an escaped slash or a backslash inside a parameter"));
            }
            ('/' | '\\', _) => {
                is_obfuscated = true;
                decoded.push('/');
            }
            (';', _) => (is_obfuscated, in_parameter) = (true, true),
            _ if in_parameter => {}
            (_, None) => decoded.push(decoded_char),
            (_, Some(byte)) if byte.is_ascii_alphanumeric() || b"-._~".contains(&byte) => {
                is_obfuscated = true;
                decoded.push(decoded_char);
            }
            (_, Some(byte)) => decoded.push_str(&format!("%{byte:02X}")),
        }
    }
    Ok((decoded, is_obfuscated))
}

fn escaped_byte(characters: &mut std::str::Chars<'_>) -> Result<u8, Malformed> {
    let mut digit = || characters.next()?.to_digit(16);
    let byte = digit().zip(digit()).and_then(|(high, low)| u8::try_from(high * 16 + low).ok());
    byte.ok_or(Malformed("the path has a malformed escape"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn readings() {
        for (target, as_sent, second) in [
            ("/wiki/Home", "/wiki/Home", None),
            ("/wiki?x=/../%zz#y", "/wiki", None),
            ("/wiki#.png", "/wiki", None),
            ("/.well-known/a..b", "/.well-known/a..b", None),
            ("/wiki;v=2", "/wiki", None),
            ("/wiki;v=2/edit;a;b", "/wiki", Some("/wiki/edit")),
            ("/wiki%3bv/edit", "/wiki%3bv/edit", Some("/wiki/edit")),
            ("//wiki///a", "//wiki///a", Some("/wiki/a")),
            ("/%77iki%2fa%5Cb\\c", "/%77iki%2fa%5Cb\\c", Some("/wiki/a/b/c")),
            ("/caf%c3%a9%20x", "/caf%c3%a9%20x", Some("/caf%C3%A9%20x")),
            ("/%E2%82%AC", "/%E2%82%AC", None),
            ("/%2561", "/%2561", None),
            ("/a/b/../c/./d", "/a/b/../c/./d", Some("/a/c/d")),
            ("/a/b/..", "/a/b/..", Some("/a/")),
            ("/../..", "/../..", Some("/")),
        ] {
            let path = PathReadings::of("GET", target).unwrap();
            assert_eq!((path.as_sent(), path.second()), (as_sent, second), "{target}");
        }
    }

    #[test]
    fn what_stands_before_a_parameter_is_also_read_in_normal_form() {
        let path = PathReadings::of("GET", "/%61dmin;x/y").unwrap();
        assert_eq!(Vec::from_iter(path.others()), ["/admin", "/admin/y"]);
    }

    #[test]
    fn paths_with_more_readings_are_malformed() {
        for target in [
            "",
            "wiki",
            "*",
            "?a",
            "/a/..;/b",
            "/a/..%3b/b",
            "/a/.;x/b",
            "/a/%2E./b",
            "/a/..%2fb",
            "/a\\..\\b",
            "/a//../b",
            "/%61/../b",
            "/a;x/../b",
            "/a;x%2fb",
            "/a;x\\b",
            "/a;%",
            "/a%4",
            "/a%+1",
            "/a%0d",
            "/a;%00",
            "/a\tb",
            "/a%7F",
            "/a%c2%85",
            "/a\u{85}",
        ] {
            assert!(PathReadings::of("GET", target).is_err(), "{target}");
        }
        assert_eq!(PathReadings::of("OPTIONS", "*").unwrap().as_sent(), "*");
    }
}
