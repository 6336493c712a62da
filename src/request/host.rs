//! The one spelling of a host, and of a tunnel's destination.

use std::borrow::Cow;
use std::net::Ipv6Addr;

use super::{Address, Destination, Malformed, parse_ip};

/// The longest host and port: far above DNS's 253, and low enough that punycode stays cheap.
const MAX_AUTHORITY_BYTES: usize = 1024;

/// Normalises a host: lower case, punycode, no port and no trailing dot.
pub(crate) fn normalise(authority: &str) -> Result<Cow<'_, str>, Malformed> {
    let (host, port) = split_port(authority)?;
    if !port.is_none_or(|port| port.bytes().all(|byte| byte.is_ascii_digit())) {
        return Err(Malformed("the host's port is not a number"));
    }
    match bracketed(host)? {
        Some(ip) => Ok(format!("[{ip}]").into()),
        None => name(host),
    }
}

/// Reads `ADDRESS:PORT` or `NAME:PORT`.
pub(crate) fn destination(authority: &str) -> Result<Destination<'_>, Malformed> {
    let (host, port) = split_port(authority)?;
    let port = port.and_then(parse_port).ok_or(Malformed("the destination has no valid port"))?;
    Ok(Destination { address: address(host)?, port })
}

pub(crate) fn address(host: &str) -> Result<Address<'_>, Malformed> {
    if let Some(ip) = bracketed(host)? {
        return Ok(Address::Ip(ip.to_canonical()));
    }
    let name = name(host)?;
    if let Some(ip) = parse_ip(&name) {
        return Ok(Address::Ip(ip));
    }
    // Resolvers read `2130706433`, `0x7f.1` and `010.0.0.1` as addresses, past every CIDR rule.
    let last_label = name.rsplit('.').next().unwrap_or_default();
    let is_number = match last_label.strip_prefix("0x") {
        Some(digits) => digits.bytes().all(|byte| byte.is_ascii_hexdigit()),
        None => last_label.bytes().all(|byte| byte.is_ascii_digit()),
    };
    if is_number {
        return Err(Malformed("the destination is an address in an unusual spelling"));
    }
    Ok(Address::Name(name))
}

pub(crate) fn parse_port(text: &str) -> Option<u16> {
    text.bytes().all(|byte| byte.is_ascii_digit()).then(|| text.parse().ok())?
}

/// Whether a normalised name may hold this byte.
pub(crate) fn is_name_byte(byte: u8) -> bool {
    matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-' | b'_' | b'.')
}

pub(crate) fn split_port(authority: &str) -> Result<(&str, Option<&str>), Malformed> {
    if authority.len() > MAX_AUTHORITY_BYTES {
        return Err(Malformed("the host is too long"));
    }
    Ok(match authority.rsplit_once(':') {
        Some((host, port)) if !port.contains(']') => (host, Some(port)),
        _ => (authority, None),
    })
}

fn bracketed(host: &str) -> Result<Option<Ipv6Addr>, Malformed> {
    let Some(rest) = host.strip_prefix('[') else { return Ok(None) };
    let ip = rest.strip_suffix(']').and_then(|inner| inner.parse().ok());
    ip.map(Some).ok_or(Malformed("the host is not a valid IPv6 address"))
}

fn name(host: &str) -> Result<Cow<'_, str>, Malformed> {
    let name = if host.bytes().all(is_name_byte) {
        Cow::Borrowed(host.trim_end_matches('.'))
    } else {
        let ascii = if host.is_ascii() {
            host.to_ascii_lowercase()
        } else {
            idna::domain_to_ascii(host).map_err(|_| Malformed("the host is not a valid international name"))?
        };
        if !ascii.bytes().all(is_name_byte) {
            return Err(Malformed("the host has a character that no host name may have"));
        }
        Cow::Owned(ascii.trim_end_matches('.').to_owned())
    };
    if name.split('.').any(str::is_empty) {
        return Err(Malformed("the host is empty or has an empty label"));
    }
    Ok(name)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hosts_have_one_spelling() {
        for (typed, normal) in [
            ("Wiki.Example.COM.:8443", "wiki.example.com"),
            ("wiki.example.com..", "wiki.example.com"),
            ("müller.example", "xn--mller-kva.example"),
            ("wiki。example．com", "wiki.example.com"),
            ("[::1]:80", "[::1]"),
            ("[2001:DB8:0::1]", "[2001:db8::1]"),
            ("my_service:", "my_service"),
        ] {
            assert_eq!(normalise(typed).as_deref(), Ok(normal), "{typed}");
        }
    }

    #[test]
    fn odd_hosts_are_malformed() {
        for typed in ["", ".", ":80", "a@b", "a/b", "a b", "a,b", "a..b", "a:b", "a:1:2", "[::1", "a%2eb", "a／b"] {
            assert!(normalise(typed).is_err(), "{typed}");
        }
    }

    #[test]
    fn an_address_cannot_pass_as_a_name() {
        for typed in
            ["2130706433:22", "0x7f.1:22", "010.0.0.1:22", "10.1:22", "0x7f000001:22", "db:+22", "db", "db:70000"]
        {
            assert!(destination(typed).is_err(), "{typed}");
        }
        for typed in ["10.0.0.1.:22", "[::ffff:10.0.0.1]:22", "１０.0.0.1:22"] {
            assert_eq!(destination(typed).unwrap().to_string(), "10.0.0.1:22");
        }
    }
}
