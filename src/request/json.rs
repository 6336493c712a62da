//! JSON in which a repeated key is an error, where `serde_json` would keep the last in silence, and whose size is bounded.

use std::cell::Cell;
use std::fmt;

use serde::de::{DeserializeSeed, Deserializer, Error, MapAccess, SeqAccess, Visitor};
use serde_json::Value;

/// The values in one request, API body or key set. Each takes far more memory than text.
pub(crate) const MAX_JSON_VALUES: usize = 1_000_000;

pub(crate) fn parse_json(text: &str) -> Result<Value, serde_json::Error> {
    refuse_repeated_keys(text.as_bytes())?;
    serde_json::from_str(text)
}

pub(crate) fn refuse_repeated_keys(json: &[u8]) -> Result<(), serde_json::Error> {
    let mut deserializer = serde_json::Deserializer::from_slice(json);
    NoRepeats { values: &Cell::new(0) }.deserialize(&mut deserializer)?;
    deserializer.end()
}

/// A number from a protobuf `Struct`, which has only doubles. Conditions compute with integers, so a whole one
/// becomes that. `None` if it is not finite.
pub(crate) fn json_number(number: f64) -> Option<Value> {
    const MAX_EXACT_INTEGER: f64 = (1_u64 << 53) as f64;
    if number.fract() == 0.0 && number.abs() <= MAX_EXACT_INTEGER {
        return Some((number as i64).into());
    }
    serde_json::Number::from_f64(number).map(Value::Number)
}

#[derive(Clone, Copy)]
struct NoRepeats<'a> {
    values: &'a Cell<usize>,
}

impl<'de> DeserializeSeed<'de> for NoRepeats<'_> {
    type Value = Self;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Self, D::Error> {
        self.values.update(|values| values + 1);
        if self.values.get() > MAX_JSON_VALUES {
            return Err(D::Error::custom("there are more than a million values"));
        }
        deserializer.deserialize_any(self)
    }
}

macro_rules! accept {
    ($($method:ident($($kind:ty)?),)*) => {
        $(fn $method<E>(self $(, _: $kind)?) -> Result<Self, E> {
            Ok(self)
        })*
    };
}

impl<'de> Visitor<'de> for NoRepeats<'_> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    accept!(visit_unit(), visit_bool(bool), visit_i64(i64), visit_u64(u64), visit_f64(f64), visit_str(&str),);

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Self, A::Error> {
        while items.next_element_seed(self)?.is_some() {}
        Ok(self)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Self, A::Error> {
        let mut seen = foldhash::HashSet::default();
        while let Some(key) = entries.next_key::<String>()? {
            entries.next_value_seed(self)?;
            if let Some(key) = seen.replace(key) {
                return Err(A::Error::custom(format!("the key {key:?} is repeated")));
            }
        }
        Ok(self)
    }
}
