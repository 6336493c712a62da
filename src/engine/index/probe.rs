//! The parts of a request that the index hashes and looks up.

use std::hash::{Hash, Hasher};
use std::net::IpAddr;
use std::sync::Arc;

use foldhash::fast::FoldHasher;
use foldhash::{HashMap, HashSet, SharedSeed};
use serde_json::Value;
use smol_str::SmolStr;

use crate::condition::{Attribute, Facts, JsonPath, Scalar};

/// Fixed, so that every replica names the same deciding binding.
const SEED: u64 = 0x9e37_79b9_7f4a_7c15;

/// A key's hash: short, so that a large index stays in the processor's cache.
#[cfg(not(test))]
pub(super) type KeyHash = u32;
/// So short that the property tests meet collisions.
#[cfg(test)]
pub(super) type KeyHash = u8;

/// A part of a request to hash.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Probe {
    Text(Source, Part),
    Network(Attribute, u8),
    /// The port without this many low bits.
    Port(u8),
}

/// Where a probe's strings come from.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Source {
    Attribute(Attribute),
    Header(SmolStr),
    /// The value itself, or its items or keys.
    Json(Arc<JsonPath>),
    HeaderNames,
    ClaimNames,
}

/// Which bytes of a string are hashed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Part {
    Whole,
    Prefix(u32),
    Suffix(u32),
    /// Each run of this length, which is not 0.
    Window(u32),
}

impl Probe {
    /// Offers each child that the request has the key of, until one is accepted.
    #[inline(always)]
    pub(super) fn find<C: Copy, T>(
        &self,
        facts: &Facts<'_>,
        children: &HashMap<KeyHash, C>,
        accept: impl Fn(C) -> Option<T>,
    ) -> Option<T> {
        let hash = match *self {
            Self::Text(Source::Attribute(attribute), part) if !matches!(part, Part::Window(_)) => {
                self.hash(part.of(facts.text(attribute)?)?)
            }
            Self::Text(ref source, part) => return self.find_among_many(source, part, facts, children, &accept),
            Self::Network(attribute, bits) => self.hash(&leading_bits(facts.ip(attribute)?, bits)),
            Self::Port(shift) => self.hash(&(i64::from(facts.port()?) >> shift).to_le_bytes()),
        };
        accept(*children.get(&hash)?)
    }

    /// Offers each child once, however often the request repeats its key.
    #[inline(never)]
    fn find_among_many<C: Copy, T>(
        &self,
        source: &Source,
        part: Part,
        facts: &Facts<'_>,
        children: &HashMap<KeyHash, C>,
        accept: &dyn Fn(C) -> Option<T>,
    ) -> Option<T> {
        let (hasher, mut offered) = (self.hasher(), HashSet::default());
        let mut offer = |hash| accept(*children.get(&hash).filter(|_| offered.insert(hash))?);
        let mut offer_scalar = |scalar: Scalar<&str>| match (scalar, part) {
            (Scalar::Text(text), Part::Window(length)) => {
                text.as_bytes().windows(length.max(1) as usize).find_map(|window| offer(finish(hasher.clone(), window)))
            }
            (Scalar::Text(text), _) => offer(finish(hasher.clone(), part.of(text)?)),
            _ => offer(self.hash_of_scalar(scalar)),
        };
        let headers = || facts.access.web.as_ref().map(|web| &web.headers);
        match source {
            Source::Attribute(attribute) => offer_scalar(Scalar::Text(facts.text(*attribute)?)),
            Source::Header(name) => offer_scalar(Scalar::Text(&headers()?.get(name)?)),
            Source::HeaderNames => headers()?.iter().find_map(|(name, _)| offer_scalar(Scalar::Text(name))),
            Source::ClaimNames => {
                facts.access.caller.claims()?.keys().find_map(|name| offer_scalar(Scalar::Text(name)))
            }
            Source::Json(path) => match path.get(facts)? {
                Value::Array(items) => items.iter().filter_map(Scalar::of).find_map(offer_scalar),
                Value::Object(map) => map.keys().find_map(|key| offer_scalar(Scalar::Text(key))),
                value => offer_scalar(Scalar::of(value)?),
            },
        }
    }

    #[inline(always)]
    pub(super) fn hash(&self, value: &[u8]) -> KeyHash {
        finish(self.hasher(), value)
    }

    pub(super) fn hash_of_scalar(&self, scalar: Scalar<&str>) -> KeyHash {
        match scalar {
            Scalar::Text(text) => self.hash(text.as_bytes()),
            Scalar::Number(rank) => self.hash(&rank.to_le_bytes()),
            Scalar::Bool(value) => self.hash(&[value.into()]),
        }
    }

    #[inline(always)]
    fn hasher(&self) -> FoldHasher<'static> {
        let mut hasher = FoldHasher::with_seed(SEED, SharedSeed::global_fixed());
        Hash::hash(self, &mut hasher);
        FoldHasher::with_seed(hasher.finish(), SharedSeed::global_fixed())
    }
}

impl Part {
    #[inline(always)]
    fn of(self, text: &str) -> Option<&[u8]> {
        let bytes = text.as_bytes();
        match self {
            Self::Prefix(length) => bytes.get(..length as usize),
            Self::Suffix(length) => bytes.get(bytes.len().checked_sub(length as usize)?..),
            Self::Whole | Self::Window(_) => Some(bytes),
        }
    }
}

#[inline(always)]
fn finish(mut hasher: FoldHasher<'_>, value: &[u8]) -> KeyHash {
    hasher.write(value);
    // An integer makes it mix the bytes once more.
    hasher.write_u8(0);
    hasher.finish() as KeyHash
}

pub(super) fn leading_bits(ip: IpAddr, bits: u8) -> [u8; 16] {
    let aligned = match ip {
        IpAddr::V4(ip) => u128::from(ip.to_bits()) << 96,
        IpAddr::V6(ip) => ip.to_bits(),
    };
    (aligned & !u128::MAX.checked_shr(bits.into()).unwrap_or(0)).to_le_bytes()
}
