//! A request's cookies, and the ones that we set.

use std::borrow::Cow;

use cookie::time::Duration;
use cookie::{Cookie, SameSite};

use crate::request::{Headers, Millis};

/// Begins the name of each of our cookies. A browser takes a `__Host-` cookie only from that very host, over HTTPS.
pub(super) const PREFIX: &str = "__Host-iamgate-";
/// A browser keeps 4,096 bytes of name and value.
const MAX_CHUNK_BYTES: usize = 3900;
/// Half of what Envoy allows for all headers by default. The count is one digit.
const MAX_CHUNKS: usize = 8;

/// Each name and value. Envoy joins two HTTP/1.1 `Cookie` headers with a comma, which none that we read contains.
pub(super) fn all<'a>(headers: &'a Headers<'_>) -> impl Iterator<Item = (&'a str, &'a str)> {
    let pairs = jars(headers).flat_map(|jar| jar.split(';')).flat_map(|part| part.split(','));
    pairs.filter_map(|pair| pair.trim_ascii().split_once('='))
}

pub(super) fn values<'a>(headers: &'a Headers<'_>, name: &str) -> impl Iterator<Item = &'a str> {
    all(headers).filter(move |(other, _)| *other == name).map(|(_, value)| value.trim_matches('"'))
}

/// The `Cookie` header without our cookies, if it has any. It is empty if there are no others.
pub(super) fn without_ours(headers: &Headers<'_>) -> Option<String> {
    let is_ours = |pair: &str| pair.trim_ascii_start().starts_with(PREFIX);
    let (mut kept, mut has_ours) = (String::new(), false);
    // Most requests have none, and are spared the copy.
    jars(headers).find(|jar| jar.contains(PREFIX))?;
    for part in jars(headers).flat_map(|jar| jar.split(';')) {
        let mut separator = "; ";
        for piece in part.trim_ascii().split(',') {
            if is_ours(piece) {
                (has_ours, separator) = (true, "; ");
            } else if !piece.is_empty() || separator == "," {
                kept.extend([if kept.is_empty() { "" } else { separator }, piece]);
                separator = ",";
            }
        }
    }
    has_ours.then_some(kept)
}

/// The sealed session. Its first cookie begins with the number of cookies, so a leftover one does no harm.
pub(super) fn session<'a>(headers: &'a Headers<'_>, kind: &str) -> Option<Cow<'a, str>> {
    let chunk =
        |wanted: usize| all(headers).find(|(name, _)| chunk_number(name, kind) == Some(wanted)).map(|(_, value)| value);
    let (count, first) = chunk(0)?.split_once('.')?;
    let mut sealed = Cow::from(first);
    for number in 1..count.parse().ok().filter(|count| (1..=MAX_CHUNKS).contains(count))? {
        sealed.to_mut().push_str(chunk(number)?);
    }
    Some(sealed)
}

/// The `Set-Cookie` values that store a session. `None` if it is too large.
pub(super) fn set_session(headers: &Headers<'_>, kind: &str, sealed: &str, life: Millis) -> Option<Vec<String>> {
    let count = Some(sealed.len().div_ceil(MAX_CHUNK_BYTES)).filter(|count| *count <= MAX_CHUNKS)?;
    let chunks = sealed.as_bytes().chunks(MAX_CHUNK_BYTES).map(String::from_utf8_lossy).enumerate();
    let stored = chunks.map(|(number, chunk)| {
        let value = if number == 0 { format!("{count}.{chunk}") } else { chunk.into_owned() };
        set(&format!("{PREFIX}{kind}-{number}"), &value, life)
    });
    let leftover = all(headers).filter(|(name, _)| chunk_number(name, kind).is_some_and(|number| number >= count));
    Some(stored.chain(leftover.map(|(name, _)| delete(name))).collect())
}

/// The `Set-Cookie` values that end a session, and any sign-in under way.
pub(super) fn delete_all(headers: &Headers<'_>, kind: &str) -> Vec<String> {
    // The first is deleted even if it was not sent.
    let (first, prefix) = (format!("{PREFIX}{kind}-0"), format!("{PREFIX}{kind}-"));
    let others = with_prefix(headers, &prefix).filter(|name| *name != first);
    [first.as_str()].into_iter().chain(others).map(delete).collect()
}

/// The names of the cookies that begin so, as far as we could have set them.
pub(super) fn with_prefix<'a>(headers: &'a Headers<'_>, prefix: &str) -> impl Iterator<Item = &'a str> {
    let is_plain =
        |rest: &str| rest.len() <= 40 && rest.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
    all(headers).map(|(name, _)| name).filter(move |name| name.strip_prefix(prefix).is_some_and(is_plain)).take(50)
}

pub(super) fn set(name: &str, value: &str, life: Millis) -> String {
    let cookie = Cookie::build((name, value)).path("/").secure(true).http_only(true).same_site(SameSite::Lax);
    cookie.max_age(Duration::milliseconds(life)).to_string()
}

pub(super) fn delete(name: &str) -> String {
    set(name, "", 0)
}

fn jars<'a>(headers: &'a Headers<'_>) -> impl Iterator<Item = &'a str> {
    headers.iter().filter(|(name, _)| *name == "cookie").map(|(_, jar)| jar)
}

fn chunk_number(name: &str, kind: &str) -> Option<usize> {
    match name.strip_prefix(PREFIX)?.strip_prefix(kind)?.as_bytes() {
        [b'-', digit @ b'0'..=b'9'] => Some(usize::from(digit - b'0')),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn headers<'a>(jars: &[&'a str]) -> Headers<'a> {
        let mut headers = Headers::default();
        jars.iter().for_each(|jar| headers.push("cookie", (*jar).into()));
        headers
    }

    #[test]
    fn only_our_cookies_are_removed() {
        for (jars, expected) in [
            (&["a=1; b=__Host-iamgate-x"][..], None),
            (&["__Host-iamgate-session-0=1.x"], Some("")),
            (&["a=1,,2; __Host-iamgate-session-0=1.x;b=2"], Some("a=1,,2; b=2")),
            (&["a=1,__Host-iamgate-session-0=1.x,b=2"], Some("a=1; b=2")),
            (&["a=1", "__Host-iamgate-session-flow-1=x", "b=2"], Some("a=1; b=2")),
        ] {
            assert_eq!(without_ours(&headers(jars)).as_deref(), expected, "{jars:?}");
        }
    }

    #[test]
    fn a_large_session_is_split_and_joined() {
        let sealed = "abcdefg".repeat(1500);
        let set = set_session(&headers(&["__Host-iamgate-session-3=old"]), "session", &sealed, 1000).unwrap();
        let pairs: Vec<_> = set.iter().map(|line| line.split(';').next().unwrap()).collect();
        assert_eq!((pairs.len(), pairs[3]), (4, "__Host-iamgate-session-3="));
        assert_eq!(session(&headers(&pairs), "session").unwrap(), sealed);
        assert_eq!(session(&headers(&pairs[..2]), "session"), None);
        assert_eq!(set_session(&headers(&[]), "session", &sealed.repeat(3), 1000), None);
    }
}
