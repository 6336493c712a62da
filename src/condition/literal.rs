//! Strings with a meaning: times, durations, networks and templates.

use std::net::IpAddr;

use chrono::{DateTime, Datelike, NaiveDate, TimeDelta, Timelike, Utc};
use ipnetwork::IpNetwork;

use crate::request::parse_time;

/// Whether a time or a duration avoids what RFC 3339 and other readers take and CEL does not: a space, `−` or `µ`.
pub(super) fn is_cel_spelling(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_graphic())
}

pub(crate) fn timestamp(text: &str) -> Option<DateTime<Utc>> {
    let time = parse_time(text).filter(|_| is_cel_spelling(text))?;
    let is_leap_second = time.nanosecond() >= 1_000_000_000;
    in_range(time).filter(|_| !is_leap_second)
}

pub(super) fn in_range(time: DateTime<Utc>) -> Option<DateTime<Utc>> {
    (1..=9999).contains(&time.year()).then_some(time)
}

pub(super) fn date(text: &str) -> Option<DateTime<Utc>> {
    let day = NaiveDate::parse_from_str(text, "%Y-%m-%d").ok().filter(|day| day.to_string() == text)?;
    in_range(day.and_hms_opt(0, 0, 0)?.and_utc())
}

pub(super) fn cel_duration(text: &str) -> Option<TimeDelta> {
    duration(text).filter(|_| is_cel_spelling(text))
}

/// Reads `90s`, `1.5h` or `-1h30m`. `cel`'s own reader takes `1h30` for one hour.
pub(crate) fn duration(text: &str) -> Option<TimeDelta> {
    const UNITS: [(&str, i128); 7] = [
        ("ns", 1),
        ("us", 1_000),
        ("µs", 1_000),
        ("ms", 1_000_000),
        ("s", 1_000_000_000),
        ("m", 60_000_000_000),
        ("h", 3_600_000_000_000),
    ];
    let mut rest = text.strip_prefix(['-', '+']).unwrap_or(text);
    if rest == "0" {
        return Some(TimeDelta::zero());
    }
    let mut nanoseconds = 0i128;
    loop {
        let (number, after) = rest.split_at(rest.find(|c: char| !c.is_ascii_digit() && c != '.')?);
        let (unit, after) = UNITS.iter().find_map(|(name, unit)| Some((*unit, after.strip_prefix(name)?)))?;
        let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
        let digits: i128 = [whole, fraction].concat().parse().ok()?;
        let scale = 10i128.checked_pow(u32::try_from(fraction.len()).ok()?)?;
        nanoseconds = nanoseconds.checked_add(digits.checked_mul(unit)? / scale)?;
        rest = after;
        if rest.is_empty() {
            let signed = if text.starts_with('-') { -nanoseconds } else { nanoseconds };
            return i64::try_from(signed).ok().map(TimeDelta::nanoseconds);
        }
    }
}

/// Reads a CIDR or one address. The error says what is wrong with it.
pub(crate) fn network(text: &str) -> Result<IpNetwork, String> {
    let malformed = || format!("{text:?} is not an address or a CIDR such as 10.0.0.0/8");
    let (address, prefix) = text.split_once('/').map_or((text, None), |(address, prefix)| (address, Some(prefix)));
    let parsed: IpAddr = address.parse().map_err(|_| malformed())?;
    let ip = parsed.to_canonical();
    let Some(prefix) = prefix else { return Ok(ip.into()) };
    let mapped_bits = if ip == parsed { 0 } else { 96 };
    let bits =
        prefix.parse::<u8>().ok().filter(|_| !prefix.starts_with('+')).and_then(|bits| bits.checked_sub(mapped_bits));
    let network = bits.and_then(|bits| IpNetwork::new(ip, bits).ok()).ok_or_else(malformed)?;
    if network.network() == ip {
        Ok(network)
    } else {
        Err(format!("{text:?} has host bits set; the network is {}/{}", network.network(), network.prefix()))
    }
}

/// The text before and after the one `{name}` of an `extract` template.
pub(super) fn template(text: &str) -> Option<(&str, &str)> {
    let (prefix, rest) = text.split_once('{')?;
    let (name, suffix) = rest.split_once('}')?;
    let is_name = !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
    (is_name && !prefix.contains('}') && !suffix.contains(['{', '}'])).then_some((prefix, suffix))
}
