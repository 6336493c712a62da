//! The API's messages in protobuf's JSON mapping, by way of prost-reflect.

use std::collections::BTreeSet;
use std::sync::LazyLock;

use prost::Name;
use prost_reflect::{DescriptorPool, DynamicMessage, Kind, MessageDescriptor, SerializeOptions};
use serde_json::{Value, json};

use super::proto::DESCRIPTORS;

static POOL: LazyLock<DescriptorPool> = LazyLock::new(|| DescriptorPool::decode(DESCRIPTORS).unwrap_or_default());

/// A message as replies, policy files and the audit log show it. Null if it holds a time that JSON cannot express.
///
/// `false` is always written, since a verdict should not have to be told from its absence.
pub(super) fn to_json(message: &impl Name) -> Value {
    let mut json = serialize(message, &SerializeOptions::new().skip_default_fields(false)).unwrap_or_default();
    tidy(&mut json);
    json
}

pub(super) fn list_to_json(messages: &[impl Name]) -> Value {
    messages.iter().map(to_json).collect()
}

pub(super) fn serialize<M: Name>(message: &M, options: &SerializeOptions) -> Result<Value, String> {
    let mut dynamic = DynamicMessage::new(descriptor::<M>()?);
    dynamic.transcode_from(message).map_err(|error| error.to_string())?;
    dynamic.serialize_with_options(serde_json::value::Serializer, options).map_err(|error| error.to_string())
}

/// Reads a message. An error begins with the path to the field at fault.
///
/// An unknown or repeated field is an error: a misspelt `conditon` must not become an unconditional grant.
pub(super) fn from_json<M: Name + Default>(mut json: Value) -> Result<M, String> {
    let descriptor = descriptor::<M>()?;
    // prost-reflect takes only camel case in a mask, and the API takes both spellings.
    for key in ["updateMask", "update_mask"] {
        if let Some(Value::String(mask)) = json.get_mut(key) {
            *mask = mask.replace("audit_configs", "auditConfigs");
        }
    }
    validate(&descriptor, &json)?;
    let dynamic = DynamicMessage::deserialize(descriptor, json).map_err(|error| error.to_string())?;
    dynamic.transcode_to().map_err(|error| error.to_string())
}

fn descriptor<M: Name>() -> Result<MessageDescriptor, String> {
    POOL.get_message_by_name(&M::full_name()).ok_or_else(|| format!("{} has no descriptor", M::NAME))
}

/// Validates field by field, since prost-reflect does not say where an error is, and lets a field's second
/// spelling overwrite its first.
fn validate(message: &MessageDescriptor, json: &Value) -> Result<(), String> {
    let mut seen = BTreeSet::new();
    for (key, value) in json.as_object().ok_or("expected an object")? {
        let field =
            message.get_field_by_json_name(key).or_else(|| message.get_field_by_name(key)).ok_or_else(|| {
                let known: Vec<_> = message.fields().map(|field| field.json_name().to_owned()).collect();
                format!("the fields here are {}, not {key:?}", known.join(", "))
            })?;
        if !seen.insert(field.number()) {
            return Err(format!("{} is given twice", field.json_name()));
        }
        let result = match (field.kind(), value) {
            (Kind::Message(inner), Value::Array(items)) if field.is_list() => (0..)
                .zip(items)
                .try_for_each(|(index, item)| validate(&inner, item).map_err(|error| format!("item {index}: {error}"))),
            (Kind::Message(inner), Value::Object(_))
                if !field.is_list() && inner.package_name() != "google.protobuf" =>
            {
                validate(&inner, value)
            }
            _ => DynamicMessage::deserialize(message.clone(), json!({key: value}))
                .map(drop)
                .map_err(|error| error.to_string()),
        };
        result.map_err(|error| format!("{}: {error}", field.json_name()))?;
    }
    Ok(())
}

/// Drops empty strings and lists, and puts a condition's title and description before its expression.
fn tidy(json: &mut Value) {
    match json {
        Value::Array(items) => items.iter_mut().for_each(tidy),
        Value::Object(fields) => {
            fields.retain(|_, value| !(value.is_null() || *value == "" || value.as_array().is_some_and(Vec::is_empty)));
            fields.values_mut().for_each(tidy);
            for key in ["expression", "location"] {
                if let Some((key, value)) = fields.shift_remove_entry(key) {
                    fields.insert(key, value);
                }
            }
        }
        _ => {}
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::api::proto::google::iam::v1::{Policy, SetIamPolicyRequest};

    #[test]
    fn a_policy_keeps_its_fields_and_their_order() {
        let binding = json!({"role": "r", "condition": {"title": "t", "expression": "true", "location": "l"}});
        let policy = json!({"version": 0, "etag": "+/8=", "bindings": [binding]});
        assert_eq!(to_json(&from_json::<Policy>(policy.clone()).unwrap()).to_string(), policy.to_string());
    }

    #[test]
    fn a_mask_takes_both_spellings() {
        let request: SetIamPolicyRequest = from_json(json!({"update_mask": "audit_configs,auditConfigs"})).unwrap();
        assert_eq!(request.update_mask.unwrap().paths, ["audit_configs"; 2]);
    }

    #[test]
    fn an_error_names_its_field() {
        for (policy, expected) in [
            (json!({"bindings": [{"conditon": {}}]}), "not \"conditon\""),
            (json!({"bindings": [{}, {"role": 1}]}), "policy: bindings: item 1: role: "),
            (json!({"auditConfigs": [], "audit_configs": null}), "policy: auditConfigs is given twice"),
        ] {
            let error = from_json::<SetIamPolicyRequest>(json!({"policy": policy})).unwrap_err();
            assert!(error.contains(expected), "{error}");
        }
    }
}
