//! A request given on the command line: as JSON, as flags, or as JSON with flags on top.

use std::collections::BTreeMap;

use serde_json::Value;

use crate::request::{AttributeValue, JsonMap, RequestFields, parse_json};

#[derive(clap::Args, Default, PartialEq)]
#[command(next_help_heading = "Request")]
pub(super) struct RequestFlags {
    /// The whole request as JSON; other flags override its fields
    #[arg(long, value_name = "JSON")]
    request: Option<String>,
    /// user:EMAIL, serviceAccount:EMAIL or principal://…; anonymous if left out
    #[arg(long)]
    principal: Option<String>,
    /// A group that the token claims; repeat for more
    #[arg(long, visible_alias = "groups", value_name = "NAME")]
    group: Vec<String>,
    /// The token does not say which groups its bearer is in
    #[arg(long)]
    groups_unknown: bool,
    /// The issuer does not vouch that the address belongs to its domain's organization
    #[arg(long)]
    domain_unverified: bool,
    /// A pool caller's attribute, or a JSON object of them
    #[arg(long, visible_alias = "attributes", value_name = "NAME=VALUE")]
    attribute: Vec<String>,
    /// A claim of the token (VALUE is JSON, or else text), or a JSON object of them
    #[arg(long, visible_alias = "claims", value_name = "NAME=VALUE")]
    claim: Vec<String>,
    /// Makes it a web request; host and path are judged exactly as typed
    #[arg(long)]
    url: Option<String>,
    /// GET by default
    #[arg(long)]
    method: Option<String>,
    /// A request header, or a JSON object of them
    #[arg(long, visible_alias = "headers", value_name = "NAME: VALUE")]
    header: Vec<String>,
    /// Without --url, makes it a tunnel
    #[arg(long, value_name = "ADDRESS:PORT")]
    destination: Option<String>,
    /// The client's address, origin.ip
    #[arg(long, value_name = "ADDRESS")]
    source_ip: Option<String>,
    /// The client's country, such as DE
    #[arg(long, value_name = "CODE")]
    region_code: Option<String>,
    /// A fact about the device, or a JSON object of them
    #[arg(long, value_name = "NAME=VALUE")]
    device: Vec<String>,
    /// RFC 3339, such as 2030-01-31T09:00:00Z; now by default
    #[arg(long)]
    time: Option<String>,
    /// An access level to count as met, beside those computed
    #[arg(long, visible_alias = "access-levels", value_name = "NAME")]
    access_level: Vec<String>,
    /// An API attribute, or a JSON object of them
    #[arg(long, value_name = "NAME=VALUE")]
    api: Vec<String>,
    /// Marks the creation of a forwarding rule with this scheme
    #[arg(long, value_name = "SCHEME")]
    forwarding_rule_scheme: Option<String>,
    /// The destination's SPIFFE id, for `selectBy: workload`
    #[arg(long, value_name = "ID")]
    workload: Option<String>,
    /// The resource's name, as a route would set it
    #[arg(long, value_name = "NAME")]
    resource: Option<String>,
    /// resource.type
    #[arg(long, value_name = "TYPE")]
    resource_type: Option<String>,
    /// resource.service
    #[arg(long, value_name = "SERVICE")]
    resource_service: Option<String>,
    /// The permission needed, if not the one that a URL or destination implies
    #[arg(long)]
    permission: Option<String>,
}

impl RequestFlags {
    pub(super) fn fields(self) -> Result<RequestFields, String> {
        let base = self.request.as_deref().map(RequestFields::parse).transpose();
        let base = base.map_err(|error| format!("--request: {error}"))?.unwrap_or_default();
        let attributes =
            pairs("attribute", &self.attribute, &['='], Value::from)?.map(typed::<AttributeValue>).transpose();
        let headers = pairs("header", &self.header, &[':', '='], Value::from)?.map(typed::<String>).transpose();
        let json_or_text = |text: &str| parse_json(text).unwrap_or_else(|_| text.into());
        let bare = |group: &String| group.strip_prefix("group:").unwrap_or(group).to_owned();
        Ok(RequestFields {
            principal: self.principal.or(base.principal),
            groups: list("group", self.group)?.map(|names| names.iter().map(bare).collect()).or(base.groups),
            groups_unknown: self.groups_unknown.then_some(true).or(base.groups_unknown),
            domain_unverified: self.domain_unverified.then_some(true).or(base.domain_unverified),
            attributes: attributes.map_err(|error| format!("--attribute: {error}"))?.or(base.attributes),
            claims: pairs("claim", &self.claim, &['='], json_or_text)?.or(base.claims),
            url: self.url.or(base.url),
            method: self.method.or(base.method),
            headers: headers.map_err(|error| format!("--header: {error}"))?.or(base.headers),
            destination: self.destination.or(base.destination),
            source_ip: self.source_ip.or(base.source_ip),
            region_code: self.region_code.or(base.region_code),
            device: pairs("device", &self.device, &['='], json_or_text)?.or(base.device),
            time: self.time.or(base.time),
            access_levels: list("access-level", self.access_level)?.or(base.access_levels),
            api: pairs("api", &self.api, &['='], json_or_text)?.or(base.api),
            forwarding_rule_scheme: self.forwarding_rule_scheme.or(base.forwarding_rule_scheme),
            workload: self.workload.or(base.workload),
            resource: self.resource.or(base.resource),
            resource_type: self.resource_type.or(base.resource_type),
            resource_service: self.resource_service.or(base.resource_service),
            permission: self.permission.or(base.permission),
            ..base
        })
    }
}

/// Parses a repeatable flag. Each value is one item, a JSON list, or comma-separated addresses.
fn list(flag: &str, values: Vec<String>) -> Result<Option<Vec<String>>, String> {
    let mut items = Vec::new();
    for value in values {
        if value.starts_with('[') {
            items.extend(serde_json::from_str::<Vec<String>>(&value).map_err(|error| format!("--{flag}: {error}"))?);
        } else if value.split(',').all(|item| item.contains('@') || item.contains("/accessLevels/")) {
            items.extend(value.split(',').map(str::to_owned));
        } else {
            items.push(value);
        }
    }
    Ok(Some(items).filter(|items| !items.is_empty()))
}

fn pairs<'a>(
    flag: &str,
    values: &'a [String],
    separators: &[char],
    read: impl Fn(&'a str) -> Value,
) -> Result<Option<JsonMap>, String> {
    let mut map = JsonMap::new();
    for value in values {
        let entries = if value.trim_start().starts_with('{') {
            parse_json(value).and_then(serde_json::from_value).map_err(|error| format!("--{flag}: {error}"))?
        } else {
            let (name, text) = value
                .split_once(separators)
                .ok_or_else(|| format!("--{flag}: {value:?} is not NAME{}VALUE", separators[0]))?;
            JsonMap::from_iter([(name.trim().to_owned(), read(text.trim()))])
        };
        for (name, value) in entries {
            if map.insert(name.clone(), value).is_some() {
                return Err(format!("--{flag}: {name:?} is given twice"));
            }
        }
    }
    Ok((!values.is_empty()).then_some(map))
}

fn typed<T: serde::de::DeserializeOwned>(map: JsonMap) -> Result<BTreeMap<String, T>, serde_json::Error> {
    serde_json::from_value(map.into())
}
