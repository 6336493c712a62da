//! Sets of integers as sorted intervals: the theory of ports, times and IP addresses.

use std::net::{IpAddr, Ipv6Addr};

use ipnetwork::IpNetwork;
use smallvec::SmallVec;

use crate::condition::Ranges;

/// Inclusive ranges that neither touch nor overlap.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Intervals(SmallVec<[(i128, i128); 1]>);

impl Intervals {
    pub(super) fn between(least: impl Into<i128>, greatest: impl Into<i128>) -> Self {
        Self::of([(least.into(), greatest.into())])
    }

    pub(super) fn of_ranges(ranges: &Ranges) -> Self {
        Self::of(ranges.0.iter().map(|&(least, greatest)| (least.into(), greatest.into())))
    }

    pub(super) fn of_networks(networks: &[IpNetwork]) -> Self {
        let bounds = |network: &IpNetwork| (position(network.network()), position(network.broadcast()));
        let family = |is_ipv4| Self::of(networks.iter().filter(|network| network.is_ipv4() == is_ipv4).map(bounds));
        // The mapped block stands for IPv4, which no IPv6 network contains.
        let ipv6 = family(false).restricted(&Self::ipv4(), false);
        Self::of(family(true).iter().chain(ipv6.iter()))
    }

    pub(super) fn ipv4() -> Self {
        Self::between(position([0; 4].into()), position([255; 4].into()))
    }

    fn of(ranges: impl IntoIterator<Item = (i128, i128)>) -> Self {
        let mut ranges: SmallVec<[_; 1]> = ranges.into_iter().filter(|(least, greatest)| least <= greatest).collect();
        ranges.sort_unstable();
        ranges.dedup_by(|next, kept| {
            let touches = next.0 <= kept.1.saturating_add(1);
            if touches {
                kept.1 = kept.1.max(next.1);
            }
            touches
        });
        Self(ranges)
    }

    pub(super) fn iter(&self) -> impl DoubleEndedIterator<Item = (i128, i128)> {
        self.0.iter().copied()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn contains(&self, value: i128) -> bool {
        self.first_from(value) == Some(value)
    }

    /// The least member that is not below `value`.
    pub(super) fn first_from(&self, value: i128) -> Option<i128> {
        let (least, _) = self.0.get(self.0.partition_point(|(_, greatest)| *greatest < value))?;
        Some(value.max(*least))
    }

    /// The members that are inside `other`, or those outside it.
    pub(super) fn restricted(&self, other: &Self, inside: bool) -> Self {
        if !inside {
            return self.restricted(&other.complement(), true);
        }
        let overlaps = self.iter().flat_map(|(least, greatest)| {
            let from = other.0.partition_point(|(_, end)| *end < least);
            let touching = other.0[from..].iter().take_while(move |(start, _)| *start <= greatest);
            touching.map(move |&(start, end)| (start.max(least), end.min(greatest)))
        });
        Self(overlaps.collect())
    }

    fn complement(&self) -> Self {
        let starts = [Some(i128::MIN)].into_iter().chain(self.iter().map(|(_, greatest)| greatest.checked_add(1)));
        let required_affixes = self.iter().map(|(least, _)| least.checked_sub(1)).chain([Some(i128::MAX)]);
        Self(starts.zip(required_affixes).filter_map(|(start, end)| start.zip(end)).collect())
    }
}

/// Maps an IP address to an integer, keeping its order.
pub(super) fn position(ip: IpAddr) -> i128 {
    let ipv6 = match ip {
        IpAddr::V4(ip) => ip.to_ipv6_mapped(),
        IpAddr::V6(ip) => ip,
    };
    ipv6.to_bits().cast_signed() ^ i128::MIN
}

pub(super) fn address_at(position: i128) -> IpAddr {
    Ipv6Addr::from_bits((position ^ i128::MIN).cast_unsigned()).to_canonical()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn networks_hold_what_the_engine_says_they_hold() {
        let addresses = ["0.0.0.0", "10.0.0.0", "10.255.255.255", "11.0.0.0", "::", "::1", "2001:db8::1", "ffff::"];
        for network in ["0.0.0.0/0", "10.0.0.0/8", "::/0", "::/64", "2001:db8::/32", "::1/128"] {
            let network: IpNetwork = network.parse().unwrap();
            let inside = Intervals::of_networks(&[network]);
            for ip in addresses.map(|ip| ip.parse().unwrap()) {
                assert_eq!(address_at(position(ip)), ip);
                assert_eq!(inside.contains(position(ip)), network.contains(ip), "{ip} in {network}");
                assert_ne!(inside.complement().contains(position(ip)), network.contains(ip), "{ip} in {network}");
            }
        }
    }
}
