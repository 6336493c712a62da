//! The bytes that `serde_json` would write, sooner.
//!
//! `serde_json` looks for escapes a byte at a time, in names too, which was half the cost of the decision log. Here
//! structs and text without escapes are copied, and every other value is left to it.

use std::fmt::Error as Declined;

use serde::ser::{Impossible, Serialize, SerializeStruct, Serializer};

/// Appends a value as compact JSON.
pub(super) fn write<T: Serialize + ?Sized>(line: &mut Vec<u8>, value: &T) -> serde_json::Result<()> {
    let start = line.len();
    value.serialize(Shortcut(line)).or_else(|Declined| {
        line.truncate(start);
        serde_json::to_writer(line, value)
    })
}

/// Tests 16 bytes at a time, which takes one vector. The last 16 may overlap those before.
fn needs_escapes(text: &[u8]) -> bool {
    let any = |bytes: &[u8]| {
        bytes.iter().fold(false, |found, &byte| found | (byte < b' ') | (byte == b'"') | (byte == b'\\'))
    };
    match text.last_chunk::<16>() {
        Some(last) => any(last) || text.as_chunks::<16>().0.iter().any(|chunk| any(chunk)),
        None => any(text),
    }
}

struct Shortcut<'a>(&'a mut Vec<u8>);

/// A struct's fields. Their names come from our source, and need no escapes.
struct Fields<'a> {
    line: &'a mut Vec<u8>,
    is_first: bool,
}

type Never = Impossible<(), Declined>;

macro_rules! decline {
    ($($method:ident $(<$value:ident>)? ($($argument:ty),*) -> $output:ty,)*) => {
        $(fn $method $(<$value: Serialize + ?Sized>)? (self $(, _: $argument)*) -> Result<$output, Declined> {
            Err(Declined)
        })*
    };
}

impl<'a> Serializer for Shortcut<'a> {
    type Ok = ();
    type Error = Declined;
    type SerializeStruct = Fields<'a>;
    type SerializeSeq = Never;
    type SerializeTuple = Never;
    type SerializeTupleStruct = Never;
    type SerializeTupleVariant = Never;
    type SerializeMap = Never;
    type SerializeStructVariant = Never;

    fn serialize_str(self, text: &str) -> Result<(), Declined> {
        if needs_escapes(text.as_bytes()) {
            return Err(Declined);
        }
        self.0.push(b'"');
        self.0.extend_from_slice(text.as_bytes());
        self.0.push(b'"');
        Ok(())
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Result<(), Declined> {
        value.serialize(self)
    }

    fn serialize_struct(self, _: &'static str, _: usize) -> Result<Fields<'a>, Declined> {
        self.0.push(b'{');
        Ok(Fields { line: self.0, is_first: true })
    }

    decline! {
        serialize_bool(bool) -> (), serialize_char(char) -> (), serialize_bytes(&[u8]) -> (),
        serialize_i8(i8) -> (), serialize_i16(i16) -> (), serialize_i32(i32) -> (), serialize_i64(i64) -> (),
        serialize_u8(u8) -> (), serialize_u16(u16) -> (), serialize_u32(u32) -> (), serialize_u64(u64) -> (),
        serialize_f32(f32) -> (), serialize_f64(f64) -> (), serialize_none() -> (), serialize_unit() -> (),
        serialize_unit_struct(&'static str) -> (),
        serialize_unit_variant(&'static str, u32, &'static str) -> (),
        serialize_newtype_struct<T>(&'static str, &T) -> (),
        serialize_newtype_variant<T>(&'static str, u32, &'static str, &T) -> (),
        serialize_seq(Option<usize>) -> Never,
        serialize_map(Option<usize>) -> Never,
        serialize_tuple(usize) -> Never,
        serialize_tuple_struct(&'static str, usize) -> Never,
        serialize_tuple_variant(&'static str, u32, &'static str, usize) -> Never,
        serialize_struct_variant(&'static str, u32, &'static str, usize) -> Never,
    }
}

impl SerializeStruct for Fields<'_> {
    type Ok = ();
    type Error = Declined;

    fn serialize_field<T: Serialize + ?Sized>(&mut self, name: &'static str, value: &T) -> Result<(), Declined> {
        if !std::mem::take(&mut self.is_first) {
            self.line.push(b',');
        }
        self.line.push(b'"');
        self.line.extend_from_slice(name.as_bytes());
        self.line.extend_from_slice(b"\":");
        write(self.line, value).map_err(|_| Declined)
    }

    fn end(self) -> Result<(), Declined> {
        self.line.push(b'}');
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::request::RequestFields;

    #[test]
    fn every_character_is_written_as_serde_json_writes_it() {
        for character in ('\0'..='\u{ff}').chain(['\u{2028}', '\u{1f600}']) {
            for (before, after) in [(0, 0), (7, 3), (0, 16), (16, 0), (70, 35)] {
                let text = format!("{}{character}{}", "a".repeat(before), "b".repeat(after));
                let request = json!({"url": text, "groups": [text], "claims": {&text: 1.5}, "malformed": true});
                for fields in [RequestFields::from_json(&request).unwrap(), RequestFields::default()] {
                    let mut line = Vec::new();
                    write(&mut line, &fields).unwrap();
                    assert_eq!(line, serde_json::to_vec(&fields).unwrap(), "{text:?}");
                }
            }
        }
    }
}
