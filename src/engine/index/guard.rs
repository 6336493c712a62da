//! What a request must have for a condition to be true, as hashes to look up.

use smallvec::{SmallVec, smallvec};

use super::probe::{KeyHash, Part, Probe, Source, leading_bits};
use crate::condition::{
    Attribute, Condition, JsonOp, JsonRoot, JsonTest, Logic, Number, Scalar, Spellings, Statement, Test, TextOp, Truth,
};

/// The limit on aligned blocks that a port range is keyed by. The smallest block size that fits is used.
const MAX_PORT_BLOCKS: i64 = 16;

/// Alternatives, of which a request must have one.
pub(super) type Guard = SmallVec<[Key; 1]>;

#[derive(Clone)]
pub(super) struct Key {
    pub probe: Probe,
    pub hash: KeyHash,
}

impl Key {
    fn new(probe: Probe, value: &[u8]) -> Self {
        Self { hash: probe.hash(value), probe }
    }

    fn of_scalar(source: &Source, scalar: &Scalar) -> Self {
        let probe = Probe::Text(source.clone(), Part::Whole);
        Self { hash: probe.hash_of_scalar(scalar.borrowed()), probe }
    }
}

/// Guards that all hold whenever the condition is true.
pub(super) fn guards(condition: &Condition) -> Vec<Guard> {
    let mut guards = required(&condition.logic(), true);
    // Those of all bindings are held at once.
    guards.shrink_to_fit();
    guards
}

fn required(logic: &Logic, wanted: bool) -> Vec<Guard> {
    match (logic, wanted) {
        (Logic::Statement(statement), _) if statement.negated == wanted => Vec::new(),
        (Logic::Statement(statement), _) => of_statement(statement),
        (Logic::Not(inner), _) => required(inner, !wanted),
        (Logic::All(parts), true) | (Logic::Any(parts), false) => {
            let mut guards: Vec<_> = parts.iter().flat_map(|part| required(part, wanted)).collect();
            // `port > 21 && port < 25` is narrow only as a whole.
            let bounds = parts.iter().filter_map(|part| port_bounds(part, wanted));
            let both = bounds.reduce(|one, other| (one.0.max(other.0), one.1.min(other.1)));
            guards.splice(..0, both.and_then(|bounds| of_ports(&[bounds])));
            guards
        }
        (Logic::Any(parts), true) | (Logic::All(parts), false) => {
            let each: Vec<_> = parts.iter().map(|part| required(part, wanted)).collect();
            // Any choice of one guard from each part is sound. The first and the last give the tree two to pick from.
            let union = |pick: fn(&[Guard]) -> Option<&Guard>| {
                let picked: Option<Vec<_>> = each.iter().map(|guards| pick(guards)).collect();
                picked.map(|guards| guards.into_iter().flatten().cloned().collect::<Guard>())
            };
            let last = each.iter().any(|guards| guards.len() > 1).then(|| union(<[_]>::last)).flatten();
            union(<[_]>::first).into_iter().chain(last).collect()
        }
    }
}

fn of_statement(statement: &Statement) -> Vec<Guard> {
    let test = match &statement.test {
        Test::Interpreted(program) if let Some(necessary) = program.necessary_test() => necessary,
        test => test,
    };
    let of_value = of_value(test).and_then(|mut guard| match statement.spellings.as_deref() {
        None => Some(guard),
        Some(Spellings::Slashed(pairs)) => {
            for [_, normal] in pairs {
                guard.extend(of_text(Source::Attribute(Attribute::Path), normal)?);
            }
            Some(guard)
        }
        // Other spellings can then only make it false.
        Some(Spellings::Variants(variants)) => {
            (variants.prevailing() != Some(Truth::True) && !variants.grants_escaped_slash()).then_some(guard)
        }
        Some(Spellings::Every(_)) => None,
    });
    // The name comes first, to win a tie: a thousand names are one probe, and their values a thousand.
    of_name(test).into_iter().chain(of_value).collect()
}

/// The header or claim that must be there.
fn of_name(test: &Test) -> Option<Guard> {
    let (source, name) = match test {
        Test::Header(header) => (Source::HeaderNames, header.0.as_str()),
        Test::HasHeader(name) => (Source::HeaderNames, &**name),
        Test::Json(test) if test.path.root == JsonRoot::Claims => (Source::ClaimNames, test.path.name()),
        _ => return None,
    };
    Some(smallvec![Key::new(Probe::Text(source, Part::Whole), name.as_bytes())])
}

fn of_value(test: &Test) -> Option<Guard> {
    match test {
        Test::Text(attribute, op) => of_text(Source::Attribute(*attribute), op),
        Test::Header(header) => of_text(Source::Header(header.0.as_str().into()), &header.1),
        Test::Json(test) => of_json(test),
        Test::Address(attribute, networks) => Some(
            (networks.iter())
                .map(|network| {
                    Key::new(
                        Probe::Network(*attribute, network.prefix()),
                        &leading_bits(network.ip(), network.prefix()),
                    )
                })
                .collect(),
        ),
        Test::Number(Number::Port, ranges) => of_ports(&ranges.0),
        _ => None,
    }
}

fn of_text(source: Source, op: &TextOp) -> Option<Guard> {
    let key = |part: fn(u32) -> Part, text: &str| {
        Some(Key::new(Probe::Text(source.clone(), part(text.len().try_into().ok()?)), text.as_bytes()))
    };
    match op {
        TextOp::OneOf(texts) => texts.iter().map(|text| key(|_| Part::Whole, text)).collect(),
        TextOp::Prefix(text) => Some(smallvec![key(Part::Prefix, text)?]),
        TextOp::Suffix(text) => Some(smallvec![key(Part::Suffix, text)?]),
        TextOp::Contains(text) => Some(smallvec![key(Part::Window, text).filter(|_| !text.is_empty())?]),
        TextOp::Extract(extraction) => (extraction.required_substrings().iter())
            .map(|text| key(Part::Window, text).filter(|_| !text.is_empty()))
            .collect(),
    }
}

fn of_json(test: &JsonTest) -> Option<Guard> {
    let source = Source::Json(test.path.clone().into());
    match &test.op {
        // Its default passes.
        _ if test.apply(None) == Ok(true) => None,
        JsonOp::OneOf(scalars) => Some(scalars.iter().map(|scalar| Key::of_scalar(&source, scalar)).collect()),
        JsonOp::Has(scalar) => Some(smallvec![Key::of_scalar(&source, scalar)]),
        JsonOp::Text(op) => of_text(source, op),
        JsonOp::Present | JsonOp::IsTrue | JsonOp::Within(_) | JsonOp::HasOnly(_) => None,
    }
}

fn port_bounds(logic: &Logic, wanted: bool) -> Option<(i64, i64)> {
    match logic {
        Logic::Statement(statement) if statement.negated != wanted => match &statement.test {
            Test::Number(Number::Port, ranges) if ranges.0.len() == 1 => {
                ranges.0.first().copied().filter(|(least, greatest)| least < greatest)
            }
            _ => None,
        },
        _ => None,
    }
}

/// The guard for port ranges. `None` if one is too wide to narrow anything.
fn of_ports(ranges: &[(i64, i64)]) -> Option<Guard> {
    let mut guard = Guard::new();
    for (least, greatest) in ranges {
        let (least, greatest) = (*least.clamp(&0, &65536), *greatest.clamp(&-1, &65535));
        let shift = [0, 4, 8].into_iter().find(|shift| (greatest >> shift) - (least >> shift) < MAX_PORT_BLOCKS)?;
        guard.extend(
            (least >> shift..=greatest >> shift).map(|block| Key::new(Probe::Port(shift), &block.to_le_bytes())),
        );
    }
    Some(guard)
}
