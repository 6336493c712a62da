//! Percent-escapes in a path, or in the part of one that a condition names.

/// One character of a path, raw and decoded. `value` is `None` for an escaped byte that is not UTF-8.
#[derive(Clone, Copy)]
pub(crate) struct Character<'a> {
    pub raw: &'a str,
    pub value: Option<char>,
}

impl Character<'_> {
    pub(crate) fn is_escape(&self) -> bool {
        self.raw.len() > 1 && self.raw.starts_with('%')
    }

    /// Whether it is a slash or a backslash, which the normal reading treats alike.
    pub(crate) fn is_slash(&self) -> bool {
        matches!(self.value, Some('/' | '\\'))
    }
}

/// Splits text into characters. A `%` that begins no escape stands for itself.
pub(crate) fn characters(mut text: &str) -> impl Iterator<Item = Character<'_>> {
    std::iter::from_fn(move || {
        let first = text.chars().next()?;
        let (length, value) = match byte_at(text, 0) {
            None => (first.len_utf8(), Some(first)),
            Some(_) => escaped_character(text).map_or((3, None), |value| (3 * value.len_utf8(), Some(value))),
        };
        let raw;
        (raw, text) = text.split_at_checked(length)?;
        Some(Character { raw, value })
    })
}

/// The text after one round of percent-decoding.
pub(crate) fn decoded(text: &str) -> String {
    let mut decoded = String::with_capacity(text.len());
    for character in characters(text) {
        match character.value {
            Some(value) => decoded.push(value),
            None => decoded.push_str(&character.raw.to_ascii_uppercase()),
        }
    }
    decoded
}

/// Percent-encodes a character, in upper case.
pub(crate) fn escape(character: char) -> String {
    character.encode_utf8(&mut [0; 4]).bytes().map(|byte| format!("%{byte:02X}")).collect()
}

pub(crate) fn has_escaped_slash(text: &str) -> bool {
    text.contains('%') && characters(text).any(|character| character.is_escape() && character.is_slash())
}

/// Whether the normal reading has only one spelling of it.
pub(crate) fn is_plain(character: char) -> bool {
    character.is_ascii_alphanumeric() || "-._~/".contains(character)
}

fn escaped_character(text: &str) -> Option<char> {
    let mut bytes = [0; 4];
    for (index, slot) in bytes.iter_mut().enumerate() {
        let Some(byte) = byte_at(text, 3 * index) else { break };
        *slot = byte;
    }
    bytes.utf8_chunks().next()?.valid().chars().next()
}

fn byte_at(text: &str, at: usize) -> Option<u8> {
    let digits = text.get(at..at + 3)?.strip_prefix('%').filter(|digits| !digits.starts_with('+'))?;
    u8::from_str_radix(digits, 16).ok()
}
