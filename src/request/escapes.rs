//! Percent-escapes in a path, or in the part of one that a condition names.

/// One character, or one byte that is no part of any, as it is written.
#[derive(Clone, Copy)]
pub(crate) struct Letter<'a> {
    pub written: &'a str,
    pub meant: Option<char>,
}

impl Letter<'_> {
    pub(crate) fn is_escape(&self) -> bool {
        self.written.len() > 1 && self.written.starts_with('%')
    }

    /// A backslash counts, as it does in the normal reading.
    pub(crate) fn is_slash(&self) -> bool {
        matches!(self.meant, Some('/' | '\\'))
    }
}

/// A `%` that begins no escape stands for itself.
pub(crate) fn letters(mut text: &str) -> impl Iterator<Item = Letter<'_>> {
    std::iter::from_fn(move || {
        let first = text.chars().next()?;
        let (length, meant) = match byte_at(text, 0) {
            None => (first.len_utf8(), Some(first)),
            Some(_) => escaped_character(text).map_or((3, None), |meant| (3 * meant.len_utf8(), Some(meant))),
        };
        let written;
        (written, text) = text.split_at_checked(length)?;
        Some(Letter { written, meant })
    })
}

/// After one round of decoding.
pub(crate) fn decoded(text: &str) -> String {
    let mut decoded = String::with_capacity(text.len());
    for letter in letters(text) {
        match letter.meant {
            Some(meant) => decoded.push(meant),
            None => decoded.push_str(&letter.written.to_ascii_uppercase()),
        }
    }
    decoded
}

/// In upper case.
pub(crate) fn escape(character: char) -> String {
    character.encode_utf8(&mut [0; 4]).bytes().map(|byte| format!("%{byte:02X}")).collect()
}

pub(crate) fn has_escaped_slash(text: &str) -> bool {
    text.contains('%') && letters(text).any(|letter| letter.is_escape() && letter.is_slash())
}

/// Whether the normal reading has only one spelling of it.
pub(crate) fn is_plain(character: char) -> bool {
    character.is_ascii_alphanumeric() || "-._~/".contains(character)
}

fn escaped_character(text: &str) -> Option<char> {
    let mut bytes = [0; 4];
    for (index, place) in bytes.iter_mut().enumerate() {
        let Some(byte) = byte_at(text, 3 * index) else { break };
        *place = byte;
    }
    bytes.utf8_chunks().next()?.valid().chars().next()
}

fn byte_at(text: &str, at: usize) -> Option<u8> {
    let digits = text.get(at..at + 3)?.strip_prefix('%').filter(|digits| !digits.starts_with('+'))?;
    u8::from_str_radix(digits, 16).ok()
}
