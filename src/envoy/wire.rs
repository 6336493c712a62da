//! Protocol buffers' wire format, read without copying and written without a tree of messages.

use prost::encoding::{DecodeContext, WireType, decode_key, decode_varint, encode_key, encode_varint, skip_field};

use crate::request::Malformed;

pub(super) const UNDECODABLE: Malformed = Malformed("the check is not a valid CheckRequest");
const NOT_UTF8: Malformed = Malformed("the check has text that is not UTF-8");

#[derive(Clone, Copy)]
pub(super) enum Field<'a> {
    Number(u64),
    Delimited(&'a [u8]),
    Other,
}

/// Hands each field of a message to `visit`, with its number.
#[inline]
pub(super) fn read<'a>(
    mut message: &'a [u8],
    mut visit: impl FnMut(u32, Field<'a>) -> Result<(), Malformed>,
) -> Result<(), Malformed> {
    while !message.is_empty() {
        let (number, wire_type) = decode_key(&mut message).map_err(|_| UNDECODABLE)?;
        let field = match wire_type {
            WireType::Varint => Field::Number(decode_varint(&mut message).map_err(|_| UNDECODABLE)?),
            WireType::LengthDelimited => {
                let length = decode_varint(&mut message).ok().and_then(|length| usize::try_from(length).ok());
                Field::Delimited(length.and_then(|length| message.split_off(..length)).ok_or(UNDECODABLE)?)
            }
            _ => {
                skip_field(wire_type, number, &mut message, DecodeContext::default()).map_err(|_| UNDECODABLE)?;
                Field::Other
            }
        };
        visit(number, field)?;
    }
    Ok(())
}

impl<'a> Field<'a> {
    pub(super) fn number(self) -> Result<u64, Malformed> {
        if let Self::Number(number) = self { Ok(number) } else { Err(UNDECODABLE) }
    }

    pub(super) fn bytes(self) -> Result<&'a [u8], Malformed> {
        if let Self::Delimited(bytes) = self { Ok(bytes) } else { Err(UNDECODABLE) }
    }

    pub(super) fn text(self) -> Result<&'a str, Malformed> {
        str::from_utf8(self.bytes()?).map_err(|_| NOT_UTF8)
    }
}

pub(super) struct Writer<'a>(pub &'a mut Vec<u8>);

impl Writer<'_> {
    pub(super) fn number(&mut self, field: u32, value: u64) {
        encode_key(field, WireType::Varint, self.0);
        encode_varint(value, self.0);
    }

    pub(super) fn text(&mut self, field: u32, text: &str) {
        self.joined(field, &[text]);
    }

    pub(super) fn joined(&mut self, field: u32, parts: &[&str]) {
        self.nested(field, |out| parts.iter().for_each(|part| out.0.extend_from_slice(part.as_bytes())));
    }

    /// Writes a message or a string whose length is not known beforehand. `field` is below 16.
    #[inline]
    pub(super) fn nested(&mut self, field: u32, write: impl FnOnce(&mut Self)) {
        self.0.extend_from_slice(&[(field << 3) as u8 | WireType::LengthDelimited as u8, 0]);
        let start = self.0.len();
        write(self);
        let mut length = self.0.len() - start;
        let mut last = start - 1;
        // One byte was left for the length; a longer one moves the content along.
        while length >= 0x80 {
            self.0.insert(last, length as u8 | 0x80);
            (length, last) = (length >> 7, last + 1);
        }
        if let Some(byte) = self.0.get_mut(last) {
            *byte = length as u8;
        }
    }
}
