//! From the gate's response to a `CheckResponse`.

use std::sync::LazyLock;

use envoy_types::pb::envoy::config::core::v3::header_value_option::HeaderAppendAction;
use envoy_types::pb::envoy::config::core::v3::{HeaderValue, HeaderValueOption};
use envoy_types::pb::envoy::service::auth::v3::check_response::HttpResponse;
use envoy_types::pb::envoy::service::auth::v3::{CheckResponse, DeniedHttpResponse, OkHttpResponse};
use envoy_types::pb::envoy::r#type::v3::HttpStatus;
use envoy_types::pb::google::protobuf::value::Kind;
use envoy_types::pb::google::protobuf::{Struct, Value};
use envoy_types::pb::google::rpc::Status;
use tonic::Code;

use super::processor::CONNECTION_KEY;
use crate::engine::Permit;
use crate::gate::{Allow, Deny, Outcome, Response};

pub(super) fn write(outcome: Option<&Outcome<'_>>, response: Response) -> CheckResponse {
    let response = match response {
        Response::Allow(permit, changes) => allow(permit, outcome.and_then(Outcome::http).map(|_| changes)),
        Response::Deny(deny) => denial(deny),
    };
    CheckResponse { dynamic_metadata: outcome.map(metadata), ..response }
}

/// A denial that depends on nothing, for when even a proper one cannot be made.
pub(super) fn bare_denial() -> CheckResponse {
    check_response(Code::PermissionDenied, None)
}

/// The only response with the status OK. A TCP connection has no headers to change.
fn allow(_: Permit, changes: Option<Allow>) -> CheckResponse {
    let ok = changes.map(|Allow { set, remove }| OkHttpResponse {
        headers: set.into_iter().map(header).collect(),
        headers_to_remove: remove,
        ..OkHttpResponse::default()
    });
    check_response(Code::Ok, ok.map(HttpResponse::OkResponse))
}

fn denial(Deny { status, headers, body }: Deny) -> CheckResponse {
    // Never OK, whatever the HTTP status: that would pass the request on.
    let code = match status {
        302 | 401 | 407 => Code::Unauthenticated,
        400 => Code::InvalidArgument,
        _ => Code::PermissionDenied,
    };
    let status = Some(HttpStatus { code: status.into() });
    let denied = DeniedHttpResponse { status, headers: headers.into_iter().map(header).collect(), body };
    check_response(code, Some(HttpResponse::DeniedResponse(denied)))
}

fn check_response(code: Code, http_response: Option<HttpResponse>) -> CheckResponse {
    let status = Some(Status { code: code.into(), ..Status::default() });
    CheckResponse { status, http_response, dynamic_metadata: None }
}

fn header((name, value): (&str, String)) -> HeaderValueOption {
    let action = match name {
        "set-cookie" => HeaderAppendAction::AppendIfExistsOrAdd,
        _ => HeaderAppendAction::OverwriteIfExistsOrAdd,
    };
    HeaderValueOption {
        header: Some(HeaderValue { key: name.to_owned(), value, ..HeaderValue::default() }),
        append_action: action.into(),
        ..HeaderValueOption::default()
    }
}

/// For Envoy's access log and later filters.
fn metadata(outcome: &Outcome<'_>) -> Struct {
    // Copying a map spares hashing its keys.
    static BLANK: LazyLock<Struct> = LazyLock::new(|| Struct {
        fields: ["principal", "resource", "reason", "version"].map(|key| (key.to_owned(), Value::default())).into(),
    });
    let mut metadata = BLANK.clone();
    metadata.fields.retain(|key, value| {
        let text = match key.as_str() {
            "principal" => outcome.verdict.principal(),
            "resource" => outcome.verdict.resource_name(),
            "reason" => Some(outcome.verdict.decision.reason.as_str()),
            "version" => Some(outcome.snapshot.version()),
            _ => None,
        };
        value.kind = text.map(|text| Kind::StringValue(text.to_owned()));
        text.is_some()
    });
    if let Some(connection) = outcome.connection().and_then(|connection| serde_json::to_string(&connection).ok()) {
        metadata.fields.insert(CONNECTION_KEY.to_owned(), Value { kind: Some(Kind::StringValue(connection)) });
    }
    metadata
}
