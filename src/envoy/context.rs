//! What the proxy's own configuration adds to a check: context extensions and dynamic metadata.

use envoy_types::pb::envoy::service::auth::v3::AttributeContext;
use envoy_types::pb::google::protobuf::value::Kind;
use envoy_types::pb::google::protobuf::{self, Struct};
use prost::Message;
use serde_json::Value;

use crate::request::{Context, JsonMap, Malformed, Route, json_number, permission, region_code};

const MAX_METADATA_BYTES: usize = 1 << 20;

const METADATA_NAMESPACE: &str = "iamgate";

pub(super) fn read(attributes: &AttributeContext) -> Result<(Route<'_>, Context), Malformed> {
    let ours = attributes.metadata_context.as_ref().and_then(|all| all.filter_metadata.get(METADATA_NAMESPACE));
    let mut context = ours.map(metadata).transpose()?.unwrap_or_default();
    let mut route = Route::default();
    // Sorted, so that of a key's two spellings the same one always counts.
    let mut extensions = Vec::from_iter(&attributes.context_extensions);
    extensions.sort_unstable();
    for (key, value) in extensions {
        match key.as_str() {
            "resource" => route.resource = Some(value.trim().into()),
            "resourceType" | "resource_type" => route.resource_type = Some(value.trim().into()),
            "resourceService" | "resource_service" => route.resource_service = Some(value.trim().into()),
            "permission" => {
                let named = permission::canonical(value.trim());
                route.permission = Some(named.ok_or(Malformed("the route's permission is not service.resource.verb"))?);
            }
            _ => {
                if let Some(name) = key.strip_prefix("api.") {
                    context.api.get_or_insert_default().insert(name.to_owned(), value.as_str().into());
                }
            }
        }
    }
    Ok((route, context))
}

fn metadata(namespace: &Struct) -> Result<Context, Malformed> {
    if namespace.encoded_len() > MAX_METADATA_BYTES {
        return Err(Malformed("the iamgate metadata is larger than 1 MiB"));
    }
    let mut context = Context::default();
    for (key, value) in object(namespace)? {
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

fn object(fields: &Struct) -> Result<JsonMap, Malformed> {
    let mut object: JsonMap =
        fields.fields.iter().map(|(key, value)| Ok((key.clone(), json(value)?))).collect::<Result<_, _>>()?;
    object.sort_keys();
    Ok(object)
}

/// Recurses no deeper than prost decodes.
fn json(value: &protobuf::Value) -> Result<Value, Malformed> {
    Ok(match &value.kind {
        None | Some(Kind::NullValue(_)) => Value::Null,
        Some(Kind::BoolValue(value)) => (*value).into(),
        Some(Kind::StringValue(text)) => text.as_str().into(),
        Some(Kind::NumberValue(number)) => {
            json_number(*number).ok_or(Malformed("the metadata has a number that is not finite"))?
        }
        Some(Kind::ListValue(list)) => Value::Array(list.values.iter().map(json).collect::<Result<_, _>>()?),
        Some(Kind::StructValue(fields)) => object(fields)?.into(),
    })
}
