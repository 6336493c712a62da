//! What a request must have for a condition to be true, as hashes to look up.

use std::hash::Hasher;
use std::net::IpAddr;

use foldhash::SharedSeed;
use foldhash::fast::FoldHasher;
use smallvec::SmallVec;

use crate::condition::{Attribute, Condition, Facts, Logic, Number, Spellings, Statement, Test, TextOp};

/// The limit on aligned blocks that a port range is keyed by. The smallest block size that fits is used.
const MAX_PORT_BLOCKS: i64 = 16;

const SEED: u64 = 0x9e37_79b9_7f4a_7c15;

/// Alternatives, of which a request must have one.
pub(super) type Guard = SmallVec<[Key; 1]>;

/// A key's hash: short, so that a large index stays in the processor's cache.
#[cfg(not(test))]
pub(super) type KeyHash = u32;
/// So short that the property tests meet collisions.
#[cfg(test)]
pub(super) type KeyHash = u8;

#[derive(Clone, Copy)]
pub(super) struct Key {
    pub probe: Probe,
    pub hash: KeyHash,
}

/// A part of a request to hash.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Probe {
    Whole(Attribute),
    Prefix(Attribute, u32),
    Suffix(Attribute, u32),
    Network(Attribute, u8),
    /// The port without this many low bits.
    Port(u8),
}

impl Probe {
    #[inline(always)]
    pub(super) fn hash_of(self, facts: &Facts<'_>) -> Option<KeyHash> {
        let text = |attribute| facts.text(attribute).map(str::as_bytes);
        let key = match self {
            Self::Whole(attribute) => self.key(text(attribute)?),
            Self::Prefix(attribute, length) => self.key(text(attribute)?.get(..length as usize)?),
            Self::Suffix(attribute, length) => {
                let text = text(attribute)?;
                self.key(&text[text.len().checked_sub(length as usize)?..])
            }
            Self::Network(attribute, bits) => self.key(&leading_bits(facts.ip(attribute)?, bits)),
            Self::Port(shift) => self.key(&(i64::from(facts.port()?) >> shift).to_le_bytes()),
        };
        Some(key.hash)
    }

    /// Hashes a part of a request. The seed is fixed, so that every replica names the same deciding binding.
    #[inline(always)]
    fn key(self, part: &[u8]) -> Key {
        let (kind, attribute, size) = match self {
            Self::Whole(attribute) => (0, attribute, 0),
            Self::Prefix(attribute, length) => (1, attribute, length),
            Self::Suffix(attribute, length) => (2, attribute, length),
            Self::Network(attribute, bits) => (3, attribute, bits.into()),
            Self::Port(shift) => (4, Attribute::DestinationPort, shift.into()),
        };
        let mut hasher = FoldHasher::with_seed(SEED, SharedSeed::global_fixed());
        hasher.write(part);
        hasher.write_u64(kind | (attribute as u64) << 8 | u64::from(size) << 16);
        Key { probe: self, hash: hasher.finish() as KeyHash }
    }
}

/// Guards that all hold whenever the condition is true.
pub(super) fn guards(condition: &Condition) -> Vec<Guard> {
    required(&condition.logic(), true)
}

fn required(logic: &Logic, wanted: bool) -> Vec<Guard> {
    match (logic, wanted) {
        (Logic::Statement(statement), _) if statement.negated == wanted => Vec::new(),
        (Logic::Statement(statement), _) => of_statement(statement).into_iter().collect(),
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
                picked.map(|guards| guards.into_iter().flatten().copied().collect::<Guard>())
            };
            let last = each.iter().any(|guards| guards.len() > 1).then(|| union(<[_]>::last)).flatten();
            union(<[_]>::first).into_iter().chain(last).collect()
        }
    }
}

fn of_statement(statement: &Statement) -> Option<Guard> {
    let mut guard = of_test(&statement.test)?;
    match statement.spellings.as_deref() {
        None => {}
        Some(Spellings::Slashed(pairs)) => {
            for [_, normal] in pairs {
                guard.extend(of_test(&Test::Text(Attribute::Path, normal.clone()))?);
            }
        }
        Some(_) => return None,
    }
    Some(guard)
}

fn of_test(test: &Test) -> Option<Guard> {
    let length = |text: &str| u32::try_from(text.len()).ok();
    let one = |probe: Probe, text: &str| Some(smallvec::smallvec![probe.key(text.as_bytes())]);
    match test {
        Test::Text(attribute, TextOp::OneOf(texts)) => {
            Some(texts.iter().map(|text| Probe::Whole(*attribute).key(text.as_bytes())).collect())
        }
        Test::Text(attribute, TextOp::Prefix(text)) => one(Probe::Prefix(*attribute, length(text)?), text),
        Test::Text(attribute, TextOp::Suffix(text)) => one(Probe::Suffix(*attribute, length(text)?), text),
        Test::Address(attribute, networks) => Some(
            (networks.iter())
                .map(|network| {
                    Probe::Network(*attribute, network.prefix()).key(&leading_bits(network.ip(), network.prefix()))
                })
                .collect(),
        ),
        Test::Number(Number::Port, ranges) => of_ports(&ranges.0),
        _ => None,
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
        guard.extend((least >> shift..=greatest >> shift).map(|block| Probe::Port(shift).key(&block.to_le_bytes())));
    }
    Some(guard)
}

fn leading_bits(ip: IpAddr, bits: u8) -> [u8; 16] {
    let aligned = match ip {
        IpAddr::V4(ip) => u128::from(ip.to_bits()) << 96,
        IpAddr::V6(ip) => ip.to_bits(),
    };
    (aligned & !u128::MAX.checked_shr(bits.into()).unwrap_or(0)).to_le_bytes()
}
