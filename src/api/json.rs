//! The API's messages in protobuf's JSON mapping.
//!
//! A field that a message does not have is an error: a misspelt `conditon` must not become an unconditional grant.

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD};
use prost_types::{Duration, FieldMask, Timestamp};
use serde::Deserialize;
use serde_json::Value;

use super::proto::google::iam::v1 as iam;
use super::proto::google::iam::v1::audit_log_config::LogType;
use super::proto::google::r#type::Expr;
use super::proto::iamgate::v1 as own;
use crate::request::{JsonMap, RequestFields};

pub(super) trait ToJson {
    fn to_json(&self) -> Value;
}

pub(super) trait FromJson: Sized {
    /// The error begins with the path to the field at fault.
    fn from_json(value: &Value) -> Result<Self, String>;
}

/// A field's form is its type's, unless `as` names a module with another.
macro_rules! writes {
    ($($message:ty { $($field:ident $(as $form:ident)?),* })*) => {$(
        impl ToJson for $message {
            fn to_json(&self) -> Value {
                let Self { $($field),* } = self;
                let fields = [$((stringify!($field), form!(ToJson::to_json $(, $form::to_json)?)($field))),*];
                let shown = fields.into_iter().filter(|(_, value)| is_shown(value));
                shown.map(|(name, value)| (camel_case(name), value)).collect()
            }
        }
    )*};
}

macro_rules! reads {
    ($($message:ty { $($field:ident $(as $form:ident)?),* })*) => {$(
        impl FromJson for $message {
            fn from_json(value: &Value) -> Result<Self, String> {
                let object = fields_among(value, &[$(stringify!($field)),*])?;
                Ok(Self {$(
                    $field: field(object, stringify!($field), form!(FromJson::from_json $(, $form::from_json)?))?,
                )*})
            }
        }
    )*};
}

macro_rules! form {
    ($usual:path) => {
        $usual
    };
    ($usual:path, $special:path) => {
        $special
    };
}

writes! {
    iam::Policy { version, etag as bytes, bindings, audit_configs }
    iam::Binding { role, members, condition }
    Expr { title, description, expression, location }
    iam::AuditConfig { service, audit_log_configs }
    iam::AuditLogConfig { log_type as log_type, exempted_members }
    iam::TestIamPermissionsResponse { permissions }
    own::CheckResponse { allowed, status, reason, version }
    own::ListEntitlementsResponse { entitlements }
    own::Entitlement {
        name, resource, roles, max_duration, requires_justification, requires_approval, caller_may_request,
        caller_may_approve
    }
    own::entitlement::Role { role, condition }
    own::ListGrantsResponse { grants }
    own::Grant {
        id, state as grant_state, entitlement, resource, roles, requester, justification, duration, request_time,
        start_time, end_time, approver, closed_by, reason
    }
}

reads! {
    iam::GetIamPolicyRequest { resource, options }
    iam::GetPolicyOptions { requested_policy_version }
    iam::SetIamPolicyRequest { resource, policy, update_mask }
    iam::TestIamPermissionsRequest { resource, permissions }
    iam::Policy { version, etag as bytes, bindings, audit_configs }
    iam::Binding { role, members, condition }
    Expr { title, description, expression, location }
    iam::AuditConfig { service, audit_log_configs }
    iam::AuditLogConfig { log_type as log_type, exempted_members }
    own::RequestGrantRequest { entitlement, duration, justification }
    own::ApproveGrantRequest { id, reason }
    own::DenyGrantRequest { id, reason }
    own::RevokeGrantRequest { id, reason }
}

/// `false` is always written, since a verdict should not have to be told from its absence.
fn is_shown(value: &Value) -> bool {
    !(value.is_null() || value == "" || value.as_array().is_some_and(Vec::is_empty))
}

fn fields_among<'a>(value: &'a Value, known: &[&str]) -> Result<&'a JsonMap, String> {
    let object = value.as_object().ok_or("expected an object")?;
    match object.keys().find(|key| !known.iter().any(|name| name == key || camel_case(name) == **key)) {
        None => Ok(object),
        Some(key) => {
            let known: Vec<_> = known.iter().map(|name| camel_case(name)).collect();
            Err(format!("the fields here are {}, not {key:?}", known.join(", ")))
        }
    }
}

fn field<T: Default>(object: &JsonMap, name: &str, read: fn(&Value) -> Result<T, String>) -> Result<T, String> {
    let camel = camel_case(name);
    match (object.get(&camel), object.get(name).filter(|_| name != camel)) {
        (Some(_), Some(_)) => Err(format!("{camel} is given twice")),
        (Some(value), None) | (None, Some(value)) if !value.is_null() => {
            read(value).map_err(|error| format!("{camel}: {error}"))
        }
        _ => Ok(T::default()),
    }
}

fn camel_case(name: &str) -> String {
    let capitalised = |word: &str| word.split_at_checked(1).map(|(first, rest)| first.to_ascii_uppercase() + rest);
    let mut words = name.split('_');
    words.next().map(str::to_owned).into_iter().chain(words.filter_map(capitalised)).collect()
}

macro_rules! write_as {
    ($($kind:ty: $convert:expr,)*) => {$(
        impl ToJson for $kind {
            fn to_json(&self) -> Value {
                $convert(self).into()
            }
        }
    )*};
}

write_as! {
    String: String::as_str,
    bool: bool::clone,
    i32: i32::clone,
    Duration: Duration::to_string,
    Timestamp: Timestamp::to_string,
}

impl<T: ToJson> ToJson for Option<T> {
    fn to_json(&self) -> Value {
        self.as_ref().map_or(Value::Null, T::to_json)
    }
}

impl<T: ToJson> ToJson for Vec<T> {
    fn to_json(&self) -> Value {
        self.iter().map(T::to_json).collect()
    }
}

impl FromJson for String {
    fn from_json(value: &Value) -> Result<Self, String> {
        Self::deserialize(value).map_err(|_| "expected a string".to_owned())
    }
}

impl FromJson for i32 {
    fn from_json(value: &Value) -> Result<Self, String> {
        let number = value.as_str().map_or_else(|| Self::deserialize(value).ok(), |text| text.parse().ok());
        number.ok_or_else(|| "expected a whole number".to_owned())
    }
}

impl FromJson for Duration {
    fn from_json(value: &Value) -> Result<Self, String> {
        String::from_json(value)?.parse().map_err(|_| "expected seconds, such as \"1800s\"".to_owned())
    }
}

impl FromJson for FieldMask {
    fn from_json(value: &Value) -> Result<Self, String> {
        Ok(Self { paths: String::from_json(value)?.split_terminator(',').map(str::to_owned).collect() })
    }
}

impl FromJson for RequestFields {
    fn from_json(value: &Value) -> Result<Self, String> {
        Self::from_json(value)
    }
}

impl<T: FromJson> FromJson for Option<T> {
    fn from_json(value: &Value) -> Result<Self, String> {
        T::from_json(value).map(Some)
    }
}

impl<T: FromJson> FromJson for Vec<T> {
    fn from_json(value: &Value) -> Result<Self, String> {
        let items = value.as_array().ok_or("expected a list")?.iter().enumerate();
        items.map(|(index, item)| T::from_json(item).map_err(|error| format!("item {index}: {error}"))).collect()
    }
}

mod bytes {
    use super::*;

    pub(super) fn to_json(bytes: &[u8]) -> Value {
        STANDARD.encode(bytes).into()
    }

    /// Either alphabet, padded or not.
    pub(super) fn from_json(value: &Value) -> Result<Vec<u8>, String> {
        let standard = String::from_json(value)?.replace('-', "+").replace('_', "/");
        STANDARD_NO_PAD.decode(standard.trim_end_matches('=')).map_err(|_| "expected base64".to_owned())
    }
}

mod log_type {
    use super::*;

    pub(super) fn to_json(number: &i32) -> Value {
        LogType::try_from(*number).map_or((*number).into(), |kind| kind.as_str_name().into())
    }

    pub(super) fn from_json(value: &Value) -> Result<i32, String> {
        let named = value.as_str().and_then(LogType::from_str_name).map(i32::from);
        named.or(i32::from_json(value).ok()).ok_or_else(|| "expected ADMIN_READ, DATA_WRITE or DATA_READ".to_owned())
    }
}

mod grant_state {
    use super::*;

    pub(super) fn to_json(number: &i32) -> Value {
        own::grant::State::try_from(*number).unwrap_or_default().as_str_name().into()
    }
}
