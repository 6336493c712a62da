//! What the proxy's own configuration adds to a check: context extensions and dynamic metadata.

use prost::Message;
use prost_types::Struct;
use prost_types::value::Kind;
use serde_json::{Number, Value};

use super::Check;
use super::wire::UNDECODABLE;
use crate::request::{Context, JsonMap, Malformed, Route, permission, region_code};

const MAX_METADATA_BYTES: usize = 1 << 20;

pub(super) fn read<'a>(check: &Check<'a>) -> Result<(Route<'a>, Context), Malformed> {
    let mut route = Route::default();
    let mut context = if check.metadata.is_empty() { Context::default() } else { metadata(&check.metadata)? };
    for &(key, value) in &check.extensions {
        match key {
            "resource" => route.resource = Some(value.trim().into()),
            "resourceType" | "resource_type" => route.resource_type = Some(value.trim().into()),
            "resourceService" | "resource_service" => route.resource_service = Some(value.trim().into()),
            "permission" => {
                let named = permission::canonical(value.trim());
                route.permission = Some(named.ok_or(Malformed("the route's permission is not service.resource.verb"))?);
            }
            _ => {
                if let Some(name) = key.strip_prefix("api.") {
                    context.api.get_or_insert_default().insert(name.to_owned(), value.into());
                }
            }
        }
    }
    Ok((route, context))
}

fn metadata(pieces: &[&[u8]]) -> Result<Context, Malformed> {
    if pieces.iter().map(|piece| piece.len()).sum::<usize>() > MAX_METADATA_BYTES {
        return Err(Malformed("the iamgate metadata is larger than 1 MiB"));
    }
    let mut merged = Struct::default();
    pieces.iter().try_for_each(|piece| merged.merge(*piece)).map_err(|_| UNDECODABLE)?;
    let mut context = Context::default();
    for (key, value) in object(merged)? {
        match (key.as_str(), value) {
            ("api", Value::Object(api)) => context.api = Some(api),
            ("device", Value::Object(device)) => context.device = Some(device),
            ("regionCode", Value::String(code)) => context.region_code = region_code(&code),
            ("forwardingRuleScheme", Value::String(scheme)) => context.forwarding_rule_scheme = Some(scheme),
            // Conditions on these two hold when they are absent. An absent device or region satisfies nothing.
            ("api" | "forwardingRuleScheme", _) => {
                return Err(Malformed("the metadata's api or forwardingRuleScheme has the wrong type"));
            }
            _ => {}
        }
    }
    Ok(context)
}

fn object(fields: Struct) -> Result<JsonMap, Malformed> {
    fields.fields.into_iter().map(|(key, value)| Ok((key, json(value)?))).collect()
}

/// Recurses no deeper than prost decodes.
fn json(value: prost_types::Value) -> Result<Value, Malformed> {
    const MAX_EXACT_INTEGER: f64 = (1_u64 << 53) as f64;
    Ok(match value.kind {
        None | Some(Kind::NullValue(_)) => Value::Null,
        Some(Kind::BoolValue(value)) => value.into(),
        Some(Kind::StringValue(text)) => text.into(),
        // A `Struct` has only doubles, and conditions compute with integers.
        Some(Kind::NumberValue(number)) if number.fract() == 0.0 && number.abs() <= MAX_EXACT_INTEGER => {
            (number as i64).into()
        }
        Some(Kind::NumberValue(number)) => {
            Number::from_f64(number).ok_or(Malformed("the metadata has a number that is not finite"))?.into()
        }
        Some(Kind::ListValue(list)) => Value::Array(list.values.into_iter().map(json).collect::<Result<_, _>>()?),
        Some(Kind::StructValue(fields)) => object(fields)?.into(),
    })
}
