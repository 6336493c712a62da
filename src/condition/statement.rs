//! The leaves of a condition. All but `Interpreted` are typed tests, which evaluate without allocating.

use std::sync::Arc;

use ipnetwork::IpNetwork;
use serde_json::Value;
use smallvec::SmallVec;

use super::time::{Part, Zone};
use super::{Attribute, Facts, Input, JsonOp, JsonRoot, JsonTest, Keys, Program, Spellings, Tag, Tags, TextOp, Truth};

/// A leaf of a condition: one test, perhaps negated.
#[derive(Clone, Debug)]
pub(crate) struct Statement {
    pub test: Test,
    /// Written with `!=`.
    pub negated: bool,
    /// The other percent-encodings to match. Only a test of the path has them.
    pub spellings: Option<Arc<Spellings>>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Test {
    Constant(Truth),
    Present(Attribute),
    Text(Attribute, TextOp),
    Header(Box<(String, TextOp)>),
    HasHeader(Box<str>),
    Json(Box<JsonTest>),
    Number(Number, Ranges),
    Address(Attribute, SmallVec<[IpNetwork; 1]>),
    Tag(Box<TagTest>),
    Level(Box<str>),
    /// The caller is one of these principals, as a basic access level lists them.
    Caller(Box<[String]>),
    Device(Box<DeviceTest>),
    Interpreted(Arc<Program>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Number {
    Port,
    /// `request.time` in milliseconds.
    Time,
    TimePart(Part, Zone),
}

/// Inclusive ranges. An open end is `i64::MIN` or `i64::MAX`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Ranges(pub SmallVec<[(i64, i64); 1]>);

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct TagTest {
    pub key: String,
    pub value: Option<String>,
    pub by_id: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum DeviceTest {
    Flag(String),
    OneOf(String, Vec<String>),
    VersionAtLeast(Vec<u64>),
}

impl Statement {
    #[inline(always)]
    pub(crate) fn evaluate(&self, facts: &Facts<'_>) -> Truth {
        let truth = match &self.test {
            test if let Some(spellings) = &self.spellings => spellings.evaluate(test, facts),
            // The commonest tests, without a call.
            Test::Text(attribute @ (Attribute::Host | Attribute::Path), op) => {
                facts.text(*attribute).map(|text| op.matches(text)).into()
            }
            other => other.evaluate(facts),
        };
        if self.negated { !truth } else { truth }
    }

    /// What the statement reads, by name. `None` is an absent attribute.
    pub(crate) fn input_values(&self, facts: &Facts<'_>) -> Vec<(String, Option<Value>)> {
        let read = |input: Input| input.input_value(facts);
        let whole = |attribute: Attribute| vec![read(Input::Attribute(attribute, Keys::All))];
        let one_key = |attribute: Attribute, key: &str| {
            let map = facts.value(attribute, &Keys::one(key));
            vec![(format!("{}['{key}']", attribute.name()), map.and_then(|map| map.get(key).cloned()))]
        };
        match &self.test {
            Test::Constant(_) => Vec::new(),
            Test::Present(attribute) => vec![read(Input::Attribute(*attribute, Keys::default()))],
            Test::Text(attribute, _) | Test::Address(attribute, _) => whole(*attribute),
            Test::Header(header) => one_key(Attribute::Headers, &header.0),
            Test::HasHeader(name) => vec![read(Input::Attribute(Attribute::Headers, Keys::one(name)))],
            Test::Json(test) => match (test.path.root, &test.op, test.path.keys.as_slice()) {
                (JsonRoot::Api, ..) => vec![read(Input::Api)],
                (_, JsonOp::Present, [name]) => vec![read(Input::Attribute(Attribute::Claims, Keys::one(name)))],
                _ => one_key(Attribute::Claims, test.path.name()),
            },
            Test::Number(Number::Port, _) => whole(Attribute::DestinationPort),
            Test::Number(Number::Time, _) => whole(Attribute::Time),
            Test::Number(number @ Number::TimePart(part, zone), _) => {
                vec![(format!("{}('{}')", part.accessor(), zone.name()), number.of(facts).map(Value::from))]
            }
            Test::Tag(test) => {
                let tag = facts.resource.tags.and_then(|tags| tags.with_key(|tag| test.has_key_of(tag)));
                vec![(format!("tag {}", test.key), Some(tag.map_or(Value::Null, |tag| tag.value.as_str().into())))]
            }
            Test::Level(name) => vec![read(Input::Level(name.to_string()))],
            Test::Caller(_) => vec![("caller".to_owned(), Some(facts.access.caller.principal().to_string().into()))],
            Test::Device(test) => one_key(Attribute::Device, test.field()),
            Test::Interpreted(program) => program.inputs().iter().map(|input| input.input_value(facts)).collect(),
        }
    }

    /// Why the statement cannot be evaluated, when that is so.
    pub(crate) fn failure(&self, facts: &Facts<'_>) -> Option<String> {
        if self.evaluate(facts) != Truth::Unknown {
            return None;
        }
        let absent = self.input_values(facts).into_iter().find(|(_, value)| value.is_none());
        Some(match (&self.test, absent) {
            (Test::Level(name), _) => format!("access level {name} cannot be evaluated"),
            (_, Some((name, _))) => format!("{name} is absent"),
            (Test::Interpreted(program), _) => {
                program.run(facts).err().unwrap_or_else(|| "it fails on another spelling of the path".to_owned())
            }
            (Test::Json(test), _) if let Err(cause) = test.evaluate(facts) => cause.to_owned(),
            _ => "the value has the wrong type".to_owned(),
        })
    }
}

impl Test {
    /// What it reads from a request. A test of presence or of a tag is its own input.
    pub(crate) fn inputs(&self) -> Vec<Input> {
        let whole = |attribute| Input::Attribute(attribute, Keys::All);
        vec![match self {
            Self::Constant(_) => return Vec::new(),
            Self::Interpreted(program) => return program.inputs().to_vec(),
            Self::Present(_) | Self::Tag(_) => Input::Test(self.clone()),
            Self::Text(attribute, _) | Self::Address(attribute, _) => whole(*attribute),
            Self::Header(header) => Input::Attribute(Attribute::Headers, Keys::one(&header.0)),
            Self::HasHeader(name) => Input::Attribute(Attribute::Headers, Keys::one(name)),
            Self::Json(test) if test.path.root == JsonRoot::Api => Input::Api,
            Self::Json(test) => Input::Attribute(Attribute::Claims, Keys::one(test.path.name())),
            Self::Number(Number::Port, _) => whole(Attribute::DestinationPort),
            Self::Number(..) => whole(Attribute::Time),
            Self::Level(name) => Input::Level(name.to_string()),
            Self::Caller(_) => whole(Attribute::PrincipalSubject),
            Self::Device(test) => Input::Attribute(Attribute::Device, Keys::one(test.field())),
        }]
    }

    /// The attributes whose values it needs. `has()` needs none.
    pub(crate) fn attributes(&self) -> impl Iterator<Item = Attribute> + use<> {
        self.inputs()
            .into_iter()
            .filter_map(|input| if let Input::Attribute(read, _) = input { Some(read) } else { None })
    }

    pub(crate) fn evaluate(&self, facts: &Facts<'_>) -> Truth {
        let access = facts.access;
        Truth::from(match self {
            Self::Constant(truth) => return *truth,
            Self::Level(name) => return facts.level(name),
            Self::Present(attribute) => Some(facts.is_present(*attribute)),
            Self::Text(attribute, op) => facts.text(*attribute).map(|text| op.matches(text)),
            Self::Header(header) => {
                access.web.as_ref().and_then(|web| web.headers.get(&header.0)).map(|value| header.1.matches(&value))
            }
            Self::HasHeader(name) => (access.web.as_ref())
                .filter(|web| !web.headers.has_withheld(|withheld| withheld == &**name))
                .map(|web| web.headers.get(name).is_some()),
            Self::Json(test) => test.evaluate(facts).ok(),
            Self::Number(number, ranges) => number.of(facts).map(|value| ranges.contains(value)),
            Self::Address(attribute, networks) => {
                facts.ip(*attribute).map(|ip| networks.iter().any(|network| network.contains(ip)))
            }
            Self::Tag(test) => Some(facts.resource.tags.is_some_and(|tags| test.matches(tags))),
            Self::Caller(principals) => {
                Some(principals.iter().any(|principal| Some(principal.as_str()) == access.caller.name()))
            }
            Self::Device(test) => {
                access.context.device.as_ref().and_then(|device| test.matches(device.get(test.field())?))
            }
            Self::Interpreted(program) => program.run(facts).ok(),
        })
    }
}

impl Number {
    fn of(self, facts: &Facts<'_>) -> Option<i64> {
        match self {
            Self::Port => facts.port().map(i64::from),
            Self::Time => Some(facts.access.time),
            Self::TimePart(part, zone) => part.of(facts.wall_clock(zone)),
        }
    }
}

impl Ranges {
    pub(crate) fn between(least: i64, greatest: i64) -> Self {
        Self(smallvec::smallvec![(least, greatest)])
    }

    pub(crate) fn contains(&self, value: i64) -> bool {
        self.0.iter().any(|(least, greatest)| (*least..=*greatest).contains(&value))
    }

    /// The values at which membership may change from the value before.
    pub(crate) fn cuts(&self) -> impl Iterator<Item = i64> {
        self.0.iter().flat_map(|(least, greatest)| [*least, greatest.saturating_add(1)])
    }
}

impl TagTest {
    pub(super) fn of_function(name: &str, key: &str, value: Option<&str>) -> Self {
        Self { key: key.to_owned(), value: value.map(str::to_owned), by_id: name.ends_with("Id") }
    }

    pub(crate) fn matches(&self, tags: &Tags) -> bool {
        tags.with_key(|tag| self.has_key_of(tag)).is_some_and(|tag| {
            let value = if self.by_id { tag.value_id.as_deref() } else { Some(tag.value.as_str()) };
            self.value.is_none() || self.value.as_deref() == value
        })
    }

    fn has_key_of(&self, tag: &Tag) -> bool {
        if self.by_id { tag.key_id.as_deref() == Some(&self.key) } else { tag.key == self.key }
    }
}

impl DeviceTest {
    pub(crate) fn field(&self) -> &str {
        match self {
            Self::Flag(field) | Self::OneOf(field, _) => field,
            Self::VersionAtLeast(_) => "os_version",
        }
    }

    /// Tests the device's fact. `None` when it has the wrong type.
    pub(crate) fn matches(&self, fact: &Value) -> Option<bool> {
        match self {
            Self::Flag(_) => fact.as_bool(),
            Self::OneOf(_, accepted) => fact.as_str().map(|fact| accepted.iter().any(|accepted| accepted == fact)),
            Self::VersionAtLeast(least) => Some(version_of(fact.as_str()?)? >= *least),
        }
    }
}

/// Reads `14.2.1`, without trailing zeros so that versions compare as lists.
pub(crate) fn version_of(text: &str) -> Option<Vec<u64>> {
    let mut parts: Vec<u64> = text.split('.').map(|part| part.parse().ok()).collect::<Option<_>>()?;
    while parts.last() == Some(&0) {
        parts.pop();
    }
    Some(parts)
}
