//! The operations as JSON over HTTP, in the manner of Google's APIs.

use std::convert::Infallible;
use std::sync::Arc;

use axum::Router;
use axum::body::Body;
use axum::extract::rejection::PathRejection;
use axum::extract::{FromRequest, Path, Request};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use http::header::{CACHE_CONTROL, CONTENT_TYPE, WWW_AUTHENTICATE, X_CONTENT_TYPE_OPTIONS};
use http::request::Parts;
use http::{HeaderValue, StatusCode};
use http_body_util::{BodyExt, LengthLimitError, Limited};
use prost::Name;
use serde_json::{Value, json};
use tonic::{Code, Status};

use super::json::{from_json, to_json};
use super::projects::GetProject;
use super::proto::google::iam::v1::{GetIamPolicyRequest, SetIamPolicyRequest, TestIamPermissionsRequest};
use super::proto::iamgate::v1::{
    ApproveGrantRequest, DenyGrantRequest, ListEntitlementsRequest, ListGrantsRequest, RequestGrantRequest,
    RevokeGrantRequest,
};
use super::{Api, MAX_REQUEST_BYTES, Operation};
use crate::gate::{Session, SessionError};
use crate::request::{RequestFields, parse_json};

/// What the console may ask of the API.
#[derive(Clone, Copy)]
pub(crate) enum GrantAction {
    Request,
    Approve,
    Deny,
    Revoke,
}

impl Api {
    /// Runs a REST call on a grant for a caller whom the console has verified or refused. Its body names the grant.
    pub(crate) async fn change_grant(
        self: Arc<Self>,
        action: GrantAction,
        session: Result<Session, SessionError>,
        mut head: Parts,
        body: Body,
    ) -> Response {
        match session {
            Ok(session) => head.extensions.insert(session),
            Err(error) => return error_response(&self.refuse_caller(&head, body, error).await),
        };
        let call = RestCall { api: self, head, body: read_body(body).await };
        match action {
            GrantAction::Request => call.run::<RequestGrantRequest>().await,
            GrantAction::Approve => call.run::<ApproveGrantRequest>().await,
            GrantAction::Deny => call.run::<DenyGrantRequest>().await,
            GrantAction::Revoke => call.run::<RevokeGrantRequest>().await,
        }
    }
}

pub(super) fn router() -> Router<Arc<Api>> {
    Router::new()
        .route("/v1/check", post(|call: RestCall| call.run_with(|body| RequestFields::from_json(&body))))
        .route("/v1/entitlements", get(|call: RestCall| call.without_body().run::<ListEntitlementsRequest>()))
        .route("/v1/grants", get(list_grants).post(RestCall::run::<RequestGrantRequest>))
        .route("/v1/{*name}", post(custom_method).get(get_project))
        .route("/v2/{*name}", post(policy_method))
        .route("/v3/{*name}", post(policy_method))
        .method_not_allowed_fallback(not_found)
        .fallback(not_found)
}

/// Routes `NAME:VERB`, which axum's patterns cannot express.
async fn custom_method(path: Result<Path<String>, PathRejection>, call: RestCall) -> Response {
    let path = path.map(|Path(path)| path).unwrap_or_default();
    let (name, verb) = path.rsplit_once(':').unwrap_or_default();
    match (verb, name.strip_prefix("grants/")) {
        ("approve", Some(id)) => call.with("id", id).run::<ApproveGrantRequest>().await,
        ("deny", Some(id)) => call.with("id", id).run::<DenyGrantRequest>().await,
        ("revoke", Some(id)) => call.with("id", id).run::<RevokeGrantRequest>().await,
        _ => policy_method(Ok(Path(path)), call).await,
    }
}

async fn policy_method(path: Result<Path<String>, PathRejection>, call: RestCall) -> Response {
    let path = path.map(|Path(path)| path).unwrap_or_default();
    match path.rsplit_once(':').unwrap_or_default() {
        (name, "getIamPolicy") => call.with("resource", name).with_version().run::<GetIamPolicyRequest>().await,
        (name, "setIamPolicy") => call.with("resource", name).run::<SetIamPolicyRequest>().await,
        (name, "testIamPermissions") => call.with("resource", name).run::<TestIamPermissionsRequest>().await,
        _ => not_found(call).await,
    }
}

async fn get_project(path: Result<Path<String>, PathRejection>, call: RestCall) -> Response {
    let path = path.map(|Path(path)| path).unwrap_or_default();
    let Some(id) = path.strip_prefix("projects/").filter(|id| !id.contains(['/', ':'])) else {
        return not_found(call).await;
    };
    match call.api.execute(call.head.extensions, Ok(GetProject { id: id.to_owned() })).await {
        Ok(project) => json_response(StatusCode::OK, &project),
        Err(status) => error_response(&status),
    }
}

async fn list_grants(call: RestCall) -> Response {
    let request = match call.head.uri.query().unwrap_or_default() {
        "" | "includeFinished=false" => Ok(ListGrantsRequest { include_finished: false }),
        "includeFinished=true" => Ok(ListGrantsRequest { include_finished: true }),
        _ => Err("the only parameter is includeFinished=true".to_owned()),
    };
    call.without_body().run_with(|_| request).await
}

/// Responds 404 once the body is read, so that a client that is still sending sees no reset.
async fn not_found(_: RestCall) -> Response {
    error_response(&Status::not_found("no such route; one is POST /v1/RESOURCE:getIamPolicy, and docs/api.md has all"))
}

/// A REST request. Extracting it never fails, so that a bad body is audited like any other refusal.
struct RestCall {
    api: Arc<Api>,
    head: Parts,
    body: Result<Value, String>,
}

impl FromRequest<Arc<Api>> for RestCall {
    type Rejection = Infallible;

    async fn from_request(request: Request, api: &Arc<Api>) -> Result<Self, Infallible> {
        let (head, body) = request.into_parts();
        Ok(Self { api: Arc::clone(api), head, body: read_body(body).await })
    }
}

impl RestCall {
    fn without_body(self) -> Self {
        Self { body: Ok(json!({})), ..self }
    }

    /// Adds a field that the URL gives. The body may only repeat it.
    fn with(mut self, field: &str, value: impl Into<Value>) -> Self {
        let value = value.into();
        if let Ok(Value::Object(body)) = &mut self.body
            && body.insert(field.to_owned(), value.clone()).is_some_and(|other| other != value)
        {
            self.body = Err(format!("the body names another {field} than the URL"));
        }
        self
    }

    /// Adds the policy version from the query, where Google's clients for some services send it.
    fn with_version(self) -> Self {
        let mut parameters = self.head.uri.query().unwrap_or_default().split('&');
        let version = parameters.find_map(|parameter| parameter.strip_prefix("options.requestedPolicyVersion="));
        match version.map(|version| version.parse::<i32>().unwrap_or(-1)) {
            Some(version) => self.with("options", json!({"requestedPolicyVersion": version})),
            None => self,
        }
    }

    async fn run<O: Operation<Reply: Name> + Name + Default>(self) -> Response {
        self.run_with(from_json::<O>).await
    }

    async fn run_with<O: Operation<Reply: Name>>(self, parse: impl FnOnce(Value) -> Result<O, String>) -> Response {
        let operation = self.body.and_then(parse).map_err(Status::invalid_argument);
        match self.api.execute(self.head.extensions, operation).await.map(|reply| to_json(&reply)) {
            Ok(Value::Null) => error_response(&Status::internal("the reply cannot be written as JSON")),
            Ok(reply) => json_response(StatusCode::OK, &reply),
            Err(status) => error_response(&status),
        }
    }
}

pub(super) fn error_response(status: &Status) -> Response {
    let (name, http) = name_and_http_status(status.code());
    let mut response =
        json_response(http, &json!({"error": {"code": http.as_u16(), "message": status.message(), "status": name}}));
    if http == StatusCode::UNAUTHORIZED {
        response.headers_mut().insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
    }
    response
}

pub(super) fn code_name(code: Code) -> &'static str {
    name_and_http_status(code).0
}

fn name_and_http_status(code: Code) -> (&'static str, StatusCode) {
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

fn json_response(status: StatusCode, document: &Value) -> Response {
    let headers =
        [(CONTENT_TYPE, "application/json"), (CACHE_CONTROL, "no-store"), (X_CONTENT_TYPE_OPTIONS, "nosniff")];
    (status, headers, format!("{document:#}\n")).into_response()
}

async fn read_body(body: Body) -> Result<Value, String> {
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
