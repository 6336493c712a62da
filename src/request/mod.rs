//! The attributes of one access, and the readings of its host and path.

mod caller;
mod claims;
pub(crate) mod escapes;
mod fields;
mod headers;
pub(crate) mod host;
mod json;
pub(crate) mod keys;
pub(crate) mod kubernetes;
pub(crate) mod path;
pub(crate) mod permission;
mod principal;

use std::borrow::Cow;
use std::fmt;
use std::net::IpAddr;

pub(crate) use caller::{Caller, Claimed, MemberKey};
pub(crate) use claims::Claims;
pub(crate) use fields::{AttributeValue, RequestFields, format_time, parse_time};
pub(crate) use headers::{Headers, PROTOCOL_HEADER, accepts_html};
pub(crate) use json::{MAX_JSON_VALUES, json_number, parse_json, refuse_repeated_keys};
pub(crate) use path::PathReadings;
pub(crate) use principal::{Principal, fold_address, group_name, split_pool};

pub(crate) type JsonMap = serde_json::Map<String, serde_json::Value>;

/// Milliseconds since the Unix epoch, the precision of `request.time`.
pub(crate) type Millis = i64;

/// One access, normalised. It borrows from the message it came in.
#[derive(Clone, Debug, Default)]
pub(crate) struct Access<'a> {
    pub caller: Cow<'a, Caller>,
    pub web: Option<Web<'a>>,
    pub destination: Option<Destination<'a>>,
    /// A tunnel asked for with HTTP `CONNECT`, which is challenged with 407.
    pub is_connect: bool,
    pub origin: Option<IpAddr>,
    pub time: Millis,
    pub workload: Option<Cow<'a, str>>,
    pub route: Route<'a>,
    pub context: Context,
}

#[derive(Clone, Debug)]
pub(crate) struct Web<'a> {
    pub host: Cow<'a, str>,
    pub path: PathReadings<'a>,
    pub method: Cow<'a, str>,
    pub headers: Headers<'a>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Destination<'a> {
    pub address: Address<'a>,
    pub port: u16,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Address<'a> {
    Ip(IpAddr),
    Name(Cow<'a, str>),
}

/// What the proxy's route says about the resource.
#[derive(Clone, Debug, Default)]
pub(crate) struct Route<'a> {
    pub resource: Option<Cow<'a, str>>,
    pub resource_type: Option<Cow<'a, str>>,
    pub resource_service: Option<Cow<'a, str>>,
    /// In the spelling of [`permission::canonical`].
    pub permission: Option<Cow<'a, str>>,
}

/// Facts that only the proxy's configuration can supply.
#[derive(Clone, Debug, Default)]
pub(crate) struct Context {
    pub region_code: Option<String>,
    pub device: Option<JsonMap>,
    pub api: Option<JsonMap>,
    pub forwarding_rule_scheme: Option<String>,
    pub access_levels: Vec<String>,
}

/// Why a request cannot be decided. The answer is 400.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub(crate) struct Malformed(pub &'static str);

impl Access<'_> {
    pub(crate) fn destination_ip(&self) -> Option<IpAddr> {
        match self.destination.as_ref()?.address {
            Address::Ip(ip) => Some(ip),
            Address::Name(_) => None,
        }
    }

    pub(crate) fn destination_host(&self) -> Option<&str> {
        match &self.destination.as_ref()?.address {
            Address::Ip(_) => None,
            Address::Name(name) => Some(name),
        }
    }
}

impl<'a> Web<'a> {
    pub(crate) fn read(
        method: &'a str,
        host: &'a str,
        target: &'a str,
        headers: Headers<'a>,
    ) -> Result<Self, Malformed> {
        if method.is_empty() {
            return Err(Malformed("the method is empty"));
        }
        // Envoy tunnels raw bytes for both of these, and hands us a `CONNECT` for UDP as an upgrade.
        let has = |name, value: &str| headers.get(name).is_some_and(|given| given.eq_ignore_ascii_case(value));
        if (method == "CONNECT" && !has(PROTOCOL_HEADER, "websocket")) || has("upgrade", "connect-udp") {
            return Err(Malformed("a CONNECT with a path is a web request only if its :protocol is websocket"));
        }
        Ok(Self {
            host: host::normalise(host)?,
            path: PathReadings::of(method, target)?,
            method: method.into(),
            headers,
        })
    }

    /// Whether a person is opening a page. A script could not follow a redirect to a sign-in page.
    pub(crate) fn is_navigation(&self) -> bool {
        self.method == "GET"
            && self.headers.get("accept").is_some_and(|accept| accepts_html(&accept))
            && !self.headers.get("x-requested-with").is_some_and(|by| by.eq_ignore_ascii_case("XMLHttpRequest"))
    }

    fn into_owned(self) -> Web<'static> {
        Web {
            host: self.host.into_owned().into(),
            path: self.path.into_owned(),
            method: self.method.into_owned().into(),
            headers: self.headers.into_owned(),
        }
    }
}

impl Destination<'_> {
    pub(crate) fn into_owned(self) -> Destination<'static> {
        let address = match self.address {
            Address::Ip(ip) => Address::Ip(ip),
            Address::Name(name) => Address::Name(name.into_owned().into()),
        };
        Destination { address, port: self.port }
    }
}

impl fmt::Display for Destination<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.address {
            Address::Ip(IpAddr::V6(ip)) => write!(f, "[{ip}]:{}", self.port),
            Address::Ip(ip) => write!(f, "{ip}:{}", self.port),
            Address::Name(name) => write!(f, "{name}:{}", self.port),
        }
    }
}

/// Reads an address, taking an IPv4-mapped one as IPv4.
pub(crate) fn parse_ip(text: &str) -> Option<IpAddr> {
    text.parse::<IpAddr>().ok().map(|ip| ip.to_canonical())
}

/// An ISO 3166-1 alpha-2 code in upper case. Anything else names no region.
pub(crate) fn region_code(text: &str) -> Option<String> {
    let code = text.trim();
    (code.len() == 2 && code.bytes().all(|byte| byte.is_ascii_alphabetic())).then(|| code.to_ascii_uppercase())
}
