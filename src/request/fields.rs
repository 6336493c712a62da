//! A request as people and the decision log write it.

use std::borrow::Cow;
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::net::IpAddr;

use chrono::{DateTime, SecondsFormat, Utc};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{
    Access, Address, Caller, Claimed, Context, Destination, Headers, JsonMap, Malformed, Millis, PROTOCOL_HEADER,
    Principal, Route, Web, host, parse_ip, permission, region_code,
};

/// Headers that are never logged, even where a condition reads them.
const SECRET_HEADERS: [&str; 6] = [
    "authorization",
    "proxy-authorization",
    "cookie",
    "x-goog-iap-jwt-assertion",
    "x-serverless-authorization",
    "x-envoy-original-path",
];

macro_rules! request_fields {
    ($($(#[$doc:meta])* $field:ident $name:literal: $kind:ty,)*) => {
        #[derive(Clone, Debug, Default, PartialEq, Serialize)]
        pub(crate) struct RequestFields {
            $($(#[$doc])* #[serde(rename = $name, skip_serializing_if = "Option::is_none")] pub $field: Option<$kind>,)*
        }

        impl RequestFields {
            /// Reads a JSON object. The error names the invalid field.
            pub(crate) fn from_json(value: &Value) -> Result<Self, String> {
                let object = value.as_object().ok_or("a request is an object with fields such as \"url\"")?;
                let mut fields = Self::default();
                for (key, value) in object {
                    $(if key == $name || key == stringify!($field) {
                        if fields.$field.is_some() {
                            return Err(format!("\"{}\" is given twice", $name));
                        }
                        fields.$field = Option::deserialize(value).map_err(|error| format!("\"{key}\": {error}"))?;
                        continue;
                    })*
                    if !(key.starts_with('_') || key.starts_with("x-")) {
                        let nearest = [$($name),*].into_iter().min_by_key(|name| strsim::levenshtein(name, key));
                        return Err(format!("a request has no field {key:?}; the nearest is {:?}", nearest.unwrap_or_default()));
                    }
                }
                Ok(fields)
            }
        }
    };
}

request_fields! {
    principal "principal": String,
    groups "groups": Vec<String>,
    groups_unknown "groupsUnknown": bool,
    /// `groups` are certain, but there may be others.
    groups_partial "groupsPartial": bool,
    domain_unverified "domainUnverified": bool,
    attributes "attributes": BTreeMap<String, AttributeValue>,
    claims "claims": JsonMap,
    url "url": String,
    /// With `path`, for a web request that no URL can spell, such as `OPTIONS *`.
    host "host": String,
    path "path": String,
    method "method": String,
    headers "headers": BTreeMap<String, String>,
    destination "destination": String,
    source_ip "sourceIp": String,
    region_code "regionCode": String,
    device "device": JsonMap,
    time "time": String,
    access_levels "accessLevels": Vec<String>,
    api "api": JsonMap,
    forwarding_rule_scheme "forwardingRuleScheme": String,
    workload "workload": String,
    resource "resource": String,
    resource_type "resourceType": String,
    resource_service "resourceService": String,
    permission "permission": String,
    /// Stands for a check that the server could not read.
    malformed "malformed": bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged, expecting = "an attribute is a string or a list of strings")]
pub(crate) enum AttributeValue {
    One(String),
    Many(Vec<String>),
}

impl RequestFields {
    pub(crate) fn parse(json: &str) -> Result<Self, String> {
        Self::from_json(&super::parse_json(json).map_err(|error| format!("this is not valid JSON: {error}"))?)
    }

    /// Converts to an [`Access`]. The outer error is an invalid field; the inner is a request that would get a 400.
    pub(crate) fn to_access(&self, now: Millis) -> Result<Result<Access<'static>, Malformed>, String> {
        let owned = |text: &Option<String>| text.as_ref().map(|text| Cow::Owned(text.trim().to_owned()));
        let permission = parse_field(&self.permission, "permission", "service.resource.verb", |text| {
            permission::canonical(text).map(|permission| Cow::Owned(permission.into_owned()))
        })?;
        let mut access = Access {
            caller: Cow::Owned(self.caller()?),
            web: None,
            destination: None,
            is_connect: false,
            origin: parse_field(&self.source_ip, "sourceIp", "an IP address", parse_ip)?,
            time: parse_field(&self.time, "time", "an RFC 3339 time, like 2030-01-31T09:00:00Z", parse_time)?
                .map(|time| time.timestamp_millis())
                .unwrap_or(now),
            workload: owned(&self.workload),
            route: Route {
                resource: owned(&self.resource),
                resource_type: owned(&self.resource_type),
                resource_service: owned(&self.resource_service),
                permission,
            },
            context: Context {
                region_code: parse_field(&self.region_code, "regionCode", "a two-letter country code", region_code)?,
                device: self.device.clone(),
                api: self.api.clone(),
                forwarding_rule_scheme: self.forwarding_rule_scheme.clone(),
                access_levels: self.access_levels.iter().flatten().map(|level| level.trim().to_owned()).collect(),
            },
        };
        let target = self.web_target()?;
        Ok(self.read_target(target, &mut access).map(|()| access))
    }

    /// Writes an access down, without its claims, and with only the headers that the filter keeps.
    pub(crate) fn of(access: &Access<'_>, keep_header: impl Fn(&str) -> bool) -> Self {
        let text = |value: &Option<Cow<'_, str>>| value.as_deref().map(str::to_owned);
        let mut fields = Self {
            principal: access.caller.name().map(str::to_owned),
            method: access.is_connect.then(|| "CONNECT".to_owned()),
            destination: access.destination.as_ref().map(format_destination),
            source_ip: access.origin.map(format_ip),
            region_code: access.context.region_code.clone(),
            device: access.context.device.clone(),
            time: Some(format_time(access.time)),
            access_levels: Some(access.context.access_levels.clone()).filter(|levels| !levels.is_empty()),
            api: access.context.api.clone(),
            forwarding_rule_scheme: access.context.forwarding_rule_scheme.clone(),
            workload: text(&access.workload),
            resource: text(&access.route.resource),
            resource_type: text(&access.route.resource_type),
            resource_service: text(&access.route.resource_service),
            permission: access.route.permission.as_deref().map(permission::display),
            ..Self::default()
        };
        if let Some(claimed) = access.caller.claimed() {
            let attributes = claimed.attributes.iter().map(|(name, values)| match values.as_slice() {
                [one] => (name.clone(), AttributeValue::One(one.clone())),
                _ => (name.clone(), AttributeValue::Many(values.clone())),
            });
            claimed.groups.iter().for_each(|group| fields.add_group(group));
            fields.groups_unknown = claimed.groups_unknown.then_some(true);
            fields.keep_known_groups();
            fields.domain_unverified = claimed.domain_unverified.then_some(true);
            fields.attributes = (!claimed.attributes.is_empty()).then(|| attributes.collect());
        }
        if let Some(web) = &access.web {
            fields.set_target(&web.host, web.path.raw());
            fields.method = Some(web.method.to_string());
            let headers = web
                .headers
                .joined(|name| name == PROTOCOL_HEADER || (keep_header(name) && !SECRET_HEADERS.contains(&name)));
            fields.headers = Some(headers).filter(|headers| !headers.is_empty());
        }
        fields
    }

    /// Turns `groupsUnknown` into `groupsPartial` if there are groups, which it would otherwise void.
    pub(crate) fn keep_known_groups(&mut self) {
        if self.groups.is_some() {
            self.groups_partial = self.groups_unknown.take();
        }
    }

    /// Adds a group by its exact name, even one that looks like a member.
    pub(crate) fn add_group(&mut self, name: &str) {
        let entry = if read_group(name).len() == name.len() { name.to_owned() } else { format!("group:{name}") };
        self.groups.get_or_insert_default().push(entry);
    }

    /// Sets `url`, or `host` and `path` where a URL would read back differently.
    pub(crate) fn set_target(&mut self, host: &str, path: &str) {
        if path.starts_with('/')
            && path.trim_end() == path
            && !host.bytes().any(|byte| matches!(byte, b'/' | b'?' | b'#'))
        {
            self.url = Some(["https://", host, path].concat());
        } else {
            (self.host, self.path) = (Some(host.to_owned()), Some(path.to_owned()));
        }
    }

    fn caller(&self) -> Result<Caller, String> {
        let expected = "user:EMAIL, serviceAccount:EMAIL or principal://…; leave it out for an anonymous caller";
        let principal = parse_field(&self.principal, "principal", expected, Principal::parse)?.unwrap_or_default();
        let attributes = self.attributes.iter().flatten().map(|(name, value)| match value {
            AttributeValue::One(one) => (name.clone(), vec![one.clone()]),
            AttributeValue::Many(many) => (name.clone(), many.clone()),
        });
        let groups = self.groups.iter().filter(|_| self.groups_unknown != Some(true));
        let claimed = Claimed {
            groups: groups.flatten().map(|group| read_group(group).to_owned()).collect(),
            groups_unknown: self.groups_unknown == Some(true) || self.groups_partial == Some(true),
            domain_unverified: self.domain_unverified == Some(true),
            attributes: attributes.collect(),
            claims: self.claims.clone().unwrap_or_default().into(),
        };
        Ok(Caller::new(principal, claimed))
    }

    /// The host and path exactly as typed: a URL parser would normalise away what must be checked.
    fn web_target(&self) -> Result<Option<(&str, &str)>, String> {
        match (&self.url, &self.host, &self.path) {
            (None, None, None) => Ok(None),
            (None, Some(host), path) => Ok(Some((host, path.as_deref().unwrap_or("/")))),
            (Some(url), None, None) => {
                let rest = url.trim_matches(' ').split_once("://").filter(|(scheme, _)| !scheme.contains('/'));
                let (_, rest) =
                    rest.ok_or_else(|| format!("\"url\": {url:?} does not start with a scheme such as https://"))?;
                let (host, target) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
                Ok(Some((host, if target.starts_with('/') { target } else { "/" })))
            }
            _ => Err("give either \"url\", or \"host\" with \"path\"".to_owned()),
        }
    }

    fn read_target(&self, target: Option<(&str, &str)>, access: &mut Access<'static>) -> Result<(), Malformed> {
        if self.malformed == Some(true) {
            return Err(Malformed("the server could not read this check"));
        }
        let method = self.method.as_deref().map_or("GET", str::trim);
        if let Some((host, path)) = target {
            let mut headers = Headers::default();
            for (name, value) in self.headers.iter().flatten() {
                headers.push(name, value.into());
            }
            access.web = Some(Web::read(method, host, path, headers)?.into_owned());
        }
        if let Some(destination) = &self.destination {
            access.destination = Some(host::destination(destination.trim())?.into_owned());
            access.is_connect = target.is_none() && method == "CONNECT";
        }
        Ok(())
    }
}

/// A group's name, written alone or as a policy's member.
fn read_group(text: &str) -> &str {
    let text = text.trim();
    text.strip_prefix("group:").or_else(|| text.strip_prefix("principalSet://goog/group/")).unwrap_or(text).trim()
}

/// As `Display` writes it, which takes several times as long for IPv4. Every line of the decision log has two.
fn format_ip(ip: IpAddr) -> String {
    let IpAddr::V4(ip) = ip else { return ip.to_string() };
    let mut text = String::with_capacity("255.255.255.255:65535".len());
    for octet in ip.octets() {
        push_decimal(&mut text, octet.into());
        text.push('.');
    }
    text.pop();
    text
}

fn format_destination(destination: &Destination<'_>) -> String {
    let Address::Ip(ip @ IpAddr::V4(_)) = destination.address else { return destination.to_string() };
    let mut text = format_ip(ip) + ":";
    push_decimal(&mut text, destination.port);
    text
}

fn push_decimal(text: &mut String, number: u16) {
    if number >= 10 {
        push_decimal(text, number / 10);
    }
    text.push(char::from(b'0' + (number % 10) as u8));
}

pub(crate) fn format_time(time: Millis) -> String {
    // Under load, many lines of the decision log share a millisecond.
    thread_local!(static LAST: RefCell<(Option<Millis>, String)> = RefCell::default());
    LAST.with_borrow_mut(|(formatted, text)| {
        if formatted.replace(time) != Some(time) {
            *text =
                DateTime::from_timestamp_millis(time).unwrap_or_default().to_rfc3339_opts(SecondsFormat::AutoSi, true);
        }
        text.clone()
    })
}

/// Reads RFC 3339, whose offset may lack its colon, as `date +%z` prints it.
pub(crate) fn parse_time(text: &str) -> Option<DateTime<Utc>> {
    let time = match text.as_bytes() {
        [.., b'+' | b'-', _, _, b'0'..=b'9', b'0'..=b'9'] => {
            let (start, minutes) = text.split_at(text.len() - 2);
            DateTime::parse_from_rfc3339(&format!("{start}:{minutes}"))
        }
        _ => DateTime::parse_from_rfc3339(text),
    };
    time.ok().map(|time| time.to_utc())
}

fn parse_field<T>(
    field: &Option<String>,
    name: &str,
    expected: &str,
    parse: impl FnOnce(&str) -> Option<T>,
) -> Result<Option<T>, String> {
    let parsed =
        field.as_ref().map(|text| parse(text.trim()).ok_or_else(|| format!("\"{name}\": {text:?} is not {expected}")));
    parsed.transpose()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_are_written_as_they_are_read() {
        for text in ["0.9.10.99:1", "100.101.250.255:65535", "192.0.2.1:8000", "[2001:db8::1]:22", "db.example:5432"] {
            assert_eq!(format_destination(&host::destination(text).unwrap()), text);
        }
    }
}
