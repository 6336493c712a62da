//! A request's headers, alike whether Envoy joined the repeated ones or not.

use std::borrow::Cow;
use std::collections::BTreeMap;

/// The pseudo-header that says what a `CONNECT` with a path is for.
pub(crate) const PROTOCOL_HEADER: &str = ":protocol";

/// Stands for a value that is not known. No real value has a line break.
const WITHHELD: &str = "\n[withheld]";

#[derive(Clone, Debug, Default)]
pub(crate) struct Headers<'a>(Vec<(Cow<'a, str>, Cow<'a, str>)>);

impl<'a> From<&'a http::HeaderMap> for Headers<'a> {
    fn from(map: &'a http::HeaderMap) -> Self {
        Self(
            map.iter().map(|(name, value)| (name.as_str().into(), String::from_utf8_lossy(value.as_bytes()))).collect(),
        )
    }
}

impl<'a> Headers<'a> {
    pub(crate) fn with_capacity(capacity: usize) -> Self {
        Self(Vec::with_capacity(capacity))
    }

    /// Adds a header. Pseudo-headers other than `:protocol` are dropped: `:path` would be a raw reading of the path.
    #[inline]
    pub(crate) fn push(&mut self, name: &'a str, value: Cow<'a, str>) {
        if name.starts_with(':') && name != PROTOCOL_HEADER {
            return;
        }
        let name = if name.bytes().any(|byte| byte.is_ascii_uppercase()) {
            Cow::Owned(name.to_ascii_lowercase())
        } else {
            Cow::Borrowed(name)
        };
        self.0.push((name, value));
    }

    /// The value of a header, with repeats joined by `,` as Envoy joins them.
    pub(crate) fn get(&self, name: &str) -> Option<Cow<'_, str>> {
        let mut values = self.0.iter().filter(|(key, _)| key == name).map(|(_, value)| value.as_ref());
        let mut joined = Cow::Borrowed(values.next().filter(|value| *value != WITHHELD)?);
        for value in values {
            joined.to_mut().extend([",", value]);
        }
        Some(joined)
    }

    /// Adds a header that was sent, but whose value is not known. A condition that reads it cannot be evaluated.
    pub(crate) fn push_withheld(&mut self, name: String) {
        self.0.push((name.into(), WITHHELD.into()));
    }

    pub(crate) fn has_withheld(&self, is_read: impl Fn(&str) -> bool) -> bool {
        self.0.iter().any(|(name, value)| value == WITHHELD && is_read(name))
    }

    /// Each name, in lower case, with its value. Repeats stay apart.
    pub(crate) fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(name, value)| (name.as_ref(), value.as_ref()))
    }

    pub(crate) fn joined(&self, keep: impl Fn(&str) -> bool) -> BTreeMap<String, String> {
        let mut joined = BTreeMap::<String, String>::new();
        for (name, value) in self.0.iter().filter(|(name, value)| keep(name) && value != WITHHELD) {
            joined
                .entry(name.to_string())
                .and_modify(|before| before.extend([",", value]))
                .or_insert_with(|| value.to_string());
        }
        joined
    }

    pub(super) fn into_owned(self) -> Headers<'static> {
        let owned = |text: Cow<'_, str>| Cow::Owned(text.into_owned());
        Headers(self.0.into_iter().map(|(name, value)| (owned(name), owned(value))).collect())
    }
}

/// Whether an `Accept` header names HTML. `*/*` does not: that is what programs send.
pub(crate) fn accepts_html(accept: &str) -> bool {
    accept.split(',').any(|range| {
        let mut parts = range.split(';').map(str::trim_ascii);
        parts.next().is_some_and(|kind| kind.eq_ignore_ascii_case("text/html"))
            && !parts.any(|part| part.strip_prefix("q=").is_some_and(|weight| weight.parse() == Ok(0.0)))
    })
}
