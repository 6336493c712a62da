//! Getting text out of files, however an editor or a shell saved them.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

pub(crate) const MAX_FILE_BYTES: u64 = 64 * 1024 * 1024;
pub(crate) const KUBERNETES_SCHEME: &str = "kube://";

/// Where a policy's files come from. Every read goes through it, so a caller can watch or replace them.
pub(crate) trait Files {
    fn read(&mut self, path: &Path) -> io::Result<Vec<u8>>;

    /// What messages call the file.
    fn name(&self, path: &Path) -> String {
        path.display().to_string()
    }
}

pub(crate) fn is_in_kubernetes(policy: &Path) -> bool {
    policy.to_str().is_some_and(|path| path.starts_with(KUBERNETES_SCHEME))
}

pub(crate) struct Disk;

impl Files for Disk {
    fn read(&mut self, path: &Path) -> io::Result<Vec<u8>> {
        // Asked before opening, which would wait for ever on a pipe.
        let metadata = std::fs::metadata(path)?;
        if !metadata.is_file() {
            return Err(io::Error::other("it is not a regular file"));
        }
        let mut bytes = Vec::new();
        if metadata.len() <= MAX_FILE_BYTES {
            bytes.reserve(usize::try_from(metadata.len()).unwrap_or_default());
            File::open(path)?.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
        }
        if metadata.len().max(bytes.len() as u64) > MAX_FILE_BYTES {
            return Err(io::Error::other("it is larger than 64 MiB"));
        }
        Ok(bytes)
    }
}

#[derive(Debug, thiserror::Error)]
#[error("line {}: {cause}", before.matches('\n').count() + 1)]
pub(crate) struct DecodeError {
    /// The text up to the error.
    pub before: String,
    pub cause: EncodingError,
}

/// Why a file's bytes are not text.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub(crate) enum EncodingError {
    #[error("the file is UTF-32; save it as UTF-8")]
    Utf32,
    #[error("this is not UTF-8 or UTF-16, perhaps a legacy code page; save the file as UTF-8")]
    InvalidUtf8,
    #[error("the UTF-16 is broken; save the file as UTF-8")]
    InvalidUtf16,
    #[error("there is a control character here; is this a text file?")]
    ControlCharacter,
}

/// Reads UTF-8 or UTF-16, with or without a byte-order mark, into text whose lines end in `\n`.
pub(crate) fn decode(bytes: &[u8]) -> Result<String, DecodeError> {
    let error_at = |before: &str, cause| DecodeError { before: unix_lines(before), cause };
    let wide;
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
            return Err(error_at("", EncodingError::Utf32));
        }
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => {
            wide = from_utf16(bytes, u16::from_le_bytes)?;
            &wide
        }
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => {
            wide = from_utf16(bytes, u16::from_be_bytes)?;
            &wide
        }
        _ => std::str::from_utf8(bytes).map_err(|error| {
            let before = String::from_utf8_lossy(&bytes[..error.valid_up_to()]);
            error_at(&before, EncodingError::InvalidUtf8)
        })?,
    };
    // Ctrl-Z is how `copy` on Windows ends a file.
    let text = text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}');
    // The YAML parser would take NUL for the end of the file, and drop the rest in silence.
    match text.bytes().position(|byte| byte < b' ' && !matches!(byte, b'\t' | b'\n' | b'\r')) {
        Some(at) => Err(error_at(&text[..at], EncodingError::ControlCharacter)),
        None => Ok(unix_lines(text)),
    }
}

fn from_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, DecodeError> {
    let (pairs, rest) = bytes.as_chunks();
    let broken = |before: &str| DecodeError { before: unix_lines(before), cause: EncodingError::InvalidUtf16 };
    let mut text = String::with_capacity(pairs.len());
    for character in char::decode_utf16(pairs.iter().copied().map(unit)) {
        text.push(character.map_err(|_| broken(&text))?);
    }
    if rest.is_empty() { Ok(text) } else { Err(broken(&text)) }
}

fn unix_lines(text: &str) -> String {
    if !text.contains('\r') {
        return text.to_owned();
    }
    // `\r\r\n` is a CRLF that was converted twice.
    text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_encoding_gives_the_same_text() {
        let saved = "a: café\r\nb: 1\r\n";
        let wide = |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<_>>();
        for text in [saved.to_owned(), format!("\u{feff}{saved}")] {
            for bytes in [text.clone().into_bytes(), wide(&text, u16::to_le_bytes), wide(&text, u16::to_be_bytes)] {
                assert_eq!(decode(&bytes).unwrap(), "a: café\nb: 1\n");
            }
        }
    }

    #[test]
    fn what_is_ambiguous_is_refused_with_its_line() {
        for (bytes, cause) in [
            (&b"a: 1\r\nb: caf\xe9"[..], EncodingError::InvalidUtf8),
            (b"ab: 1\n\0condition: x", EncodingError::ControlCharacter),
            (b"\xff\xfea\0\n\0b", EncodingError::InvalidUtf16),
        ] {
            let error = decode(bytes).unwrap_err();
            assert_eq!(error.cause, cause);
            assert_eq!(error.to_string(), format!("line 2: {cause}"));
        }
    }
}
