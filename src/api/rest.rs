//! The operations as JSON over HTTP, in the manner of Google's APIs.

use std::sync::Arc;

use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONTENT_TYPE, WWW_AUTHENTICATE, X_CONTENT_TYPE_OPTIONS};
use http::{Extensions, HeaderValue, Method, Request, Response, StatusCode};
use http_body_util::{BodyExt, Full, LengthLimitError, Limited};
use hyper::body::Incoming;
use serde_json::{Value, json};
use tonic::body::Body;
use tonic::{Code, Status};

use super::json::{FromJson, ToJson};
use super::proto::google::iam::v1::{GetIamPolicyRequest, SetIamPolicyRequest, TestIamPermissionsRequest};
use super::proto::iamgate::v1::{
    ApproveGrantRequest, DenyGrantRequest, ListEntitlementsRequest, ListGrantsRequest, RequestGrantRequest,
    RevokeGrantRequest,
};
use super::{Api, MAX_REQUEST_BYTES, Operation};
use crate::request::{RequestFields, parse_json};

/// The body, or why it cannot be read.
struct Fields(Result<Value, String>);

impl Api {
    pub(super) async fn rest(self: Arc<Self>, request: Request<Incoming>) -> Response<Body> {
        let (head, body) = request.into_parts();
        let fields = Fields(read_body(body).await);
        let path = head.uri.path().strip_prefix("/v1/").and_then(unescape).unwrap_or_default();
        let (name, verb) = path.rsplit_once(':').unwrap_or((&path, ""));
        let on = head.extensions;
        match (head.method, name, verb, name.strip_prefix("grants/")) {
            (Method::POST, _, "getIamPolicy", _) => {
                self.reply(
                    on,
                    fields.with("resource", name).with_version(head.uri.query()).read::<GetIamPolicyRequest>(),
                )
                .await
            }
            (Method::POST, _, "setIamPolicy", _) => {
                self.reply(on, fields.with("resource", name).read::<SetIamPolicyRequest>()).await
            }
            (Method::POST, _, "testIamPermissions", _) => {
                self.reply(on, fields.with("resource", name).read::<TestIamPermissionsRequest>()).await
            }
            (Method::POST, "check", "", _) => self.reply(on, fields.read::<RequestFields>()).await,
            (Method::GET, "entitlements", "", _) => self.reply(on, Ok(ListEntitlementsRequest {})).await,
            (Method::GET, "grants", "", _) => self.reply(on, list_grants(head.uri.query())).await,
            (Method::POST, "grants", "", _) => self.reply(on, fields.read::<RequestGrantRequest>()).await,
            (Method::POST, _, "approve", Some(id)) => {
                self.reply(on, fields.with("id", id).read::<ApproveGrantRequest>()).await
            }
            (Method::POST, _, "deny", Some(id)) => {
                self.reply(on, fields.with("id", id).read::<DenyGrantRequest>()).await
            }
            (Method::POST, _, "revoke", Some(id)) => {
                self.reply(on, fields.with("id", id).read::<RevokeGrantRequest>()).await
            }
            _ => failure(&Status::not_found(
                "no such route; one is POST /v1/RESOURCE:getIamPolicy, and docs/api.md has all",
            )),
        }
    }

    async fn reply<O: Operation<Reply: ToJson>>(
        self: &Arc<Self>,
        extensions: Extensions,
        operation: Result<O, Status>,
    ) -> Response<Body> {
        match self.execute(extensions, operation).await {
            Ok(reply) => respond(StatusCode::OK, &reply.to_json()),
            Err(status) => failure(&status),
        }
    }
}

impl Fields {
    /// Adds a field that the URL gives. The body may only repeat it.
    fn with(self, field: &str, value: impl Into<Value>) -> Self {
        let value = value.into();
        Self(self.0.and_then(|mut body| {
            match body.as_object_mut().and_then(|body| body.insert(field.to_owned(), value.clone())) {
                Some(other) if other != value => Err(format!("the body names another {field} than the URL")),
                _ => Ok(body),
            }
        }))
    }

    /// Adds the policy version from the query, where Google's clients for some services send it.
    fn with_version(self, query: Option<&str>) -> Self {
        let mut parameters = query.into_iter().flat_map(|query| query.split('&'));
        match parameters.find_map(|parameter| parameter.strip_prefix("options.requestedPolicyVersion=")) {
            Some(version) => {
                self.with("options", json!({"requestedPolicyVersion": version.parse::<i32>().unwrap_or(-1)}))
            }
            None => self,
        }
    }

    fn read<T: FromJson>(self) -> Result<T, Status> {
        self.0.and_then(|body| T::from_json(&body)).map_err(Status::invalid_argument)
    }
}

pub(super) fn failure(status: &Status) -> Response<Body> {
    let (name, http) = meaning(status.code());
    let mut response =
        respond(http, &json!({"error": {"code": http.as_u16(), "message": status.message(), "status": name}}));
    if http == StatusCode::UNAUTHORIZED {
        response.headers_mut().insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
    }
    response
}

pub(super) fn code_name(code: Code) -> &'static str {
    meaning(code).0
}

fn meaning(code: Code) -> (&'static str, StatusCode) {
    match code {
        Code::InvalidArgument => ("INVALID_ARGUMENT", StatusCode::BAD_REQUEST),
        Code::FailedPrecondition => ("FAILED_PRECONDITION", StatusCode::BAD_REQUEST),
        Code::Unauthenticated => ("UNAUTHENTICATED", StatusCode::UNAUTHORIZED),
        Code::PermissionDenied => ("PERMISSION_DENIED", StatusCode::FORBIDDEN),
        Code::NotFound => ("NOT_FOUND", StatusCode::NOT_FOUND),
        Code::Aborted => ("ABORTED", StatusCode::CONFLICT),
        Code::AlreadyExists => ("ALREADY_EXISTS", StatusCode::CONFLICT),
        Code::ResourceExhausted => ("RESOURCE_EXHAUSTED", StatusCode::TOO_MANY_REQUESTS),
        Code::Unavailable => ("UNAVAILABLE", StatusCode::SERVICE_UNAVAILABLE),
        _ => ("INTERNAL", StatusCode::INTERNAL_SERVER_ERROR),
    }
}

fn respond(status: StatusCode, document: &Value) -> Response<Body> {
    let mut response = Response::new(Body::new(Full::new(Bytes::from(format!("{document:#}\n")))));
    *response.status_mut() = status;
    let headers =
        [(CONTENT_TYPE, "application/json"), (CACHE_CONTROL, "no-store"), (X_CONTENT_TYPE_OPTIONS, "nosniff")];
    response.headers_mut().extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}

async fn read_body(body: Incoming) -> Result<Value, String> {
    let bytes = match Limited::new(body, MAX_REQUEST_BYTES).collect().await {
        Ok(collected) => collected.to_bytes(),
        Err(error) if error.is::<LengthLimitError>() => return Err("the body is larger than 4 MiB".to_owned()),
        Err(error) => return Err(format!("the body did not arrive: {error}")),
    };
    match str::from_utf8(&bytes).map_err(|_| "the body is not UTF-8")?.trim() {
        "" => Ok(json!({})),
        text => parse_json(text).map_err(|error| format!("the body is not valid JSON: {error}")),
    }
}

fn list_grants(query: Option<&str>) -> Result<ListGrantsRequest, Status> {
    match query.unwrap_or_default() {
        "" | "includeFinished=false" => Ok(ListGrantsRequest { include_finished: false }),
        "includeFinished=true" => Ok(ListGrantsRequest { include_finished: true }),
        _ => Err(Status::invalid_argument("the only parameter is includeFinished=true")),
    }
}

fn unescape(path: &str) -> Option<String> {
    let mut pieces = path.split('%');
    let mut bytes = pieces.next()?.as_bytes().to_vec();
    for piece in pieces {
        let (code, rest) = piece.split_at_checked(2).filter(|(code, _)| !code.starts_with('+'))?;
        bytes.push(u8::from_str_radix(code, 16).ok()?);
        bytes.extend(rest.as_bytes());
    }
    String::from_utf8(bytes).ok()
}
