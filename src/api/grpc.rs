//! The operations as gRPC services.

use std::sync::Arc;

use prost_reflect::SerializeOptions;
use prost_types::value::Kind;
use prost_types::{ListValue, Struct};
use serde_json::Value;
use tonic::service::Routes;
use tonic::{Request, Response, Status};

use super::proto::DESCRIPTORS;
use super::proto::google::iam::v1 as iam;
use super::proto::google::iam::v1::iam_policy_server::{IamPolicy, IamPolicyServer};
use super::proto::iamgate::v1 as iamgate;
use super::proto::iamgate::v1::decisions_server::{Decisions, DecisionsServer};
use super::proto::iamgate::v1::grants_server::{Grants, GrantsServer};
use super::{Api, MAX_REQUEST_BYTES, Operation, json};
use crate::request::{RequestFields, json_number};

/// Google's services that have the three policy methods too.
const POLICY_SERVICES: [&str; 4] = [
    "/google.cloud.iap.v1.IdentityAwareProxyAdminService",
    "/google.cloud.resourcemanager.v3.Projects",
    "/google.cloud.resourcemanager.v3.Folders",
    "/google.cloud.resourcemanager.v3.Organizations",
];

pub(super) fn routes(api: &Arc<Api>) -> Result<Routes, tonic_reflection::server::Error> {
    let reflection =
        || tonic_reflection::server::Builder::configure().register_encoded_file_descriptor_set(DESCRIPTORS);
    Ok(Routes::new(IamPolicyServer::new(Arc::clone(api)).max_decoding_message_size(MAX_REQUEST_BYTES))
        .add_service(GrantsServer::new(Arc::clone(api)).max_decoding_message_size(MAX_REQUEST_BYTES))
        .add_service(DecisionsServer::new(Arc::clone(api)).max_decoding_message_size(MAX_REQUEST_BYTES))
        .add_service(reflection().build_v1()?)
        .add_service(reflection().build_v1alpha()?)
        .prepare())
}

/// Turns a call of one of [`POLICY_SERVICES`] into one of `IAMPolicy`, which lacks their other methods.
pub(super) fn as_iam_policy_call<B>(mut request: http::Request<B>) -> http::Request<B> {
    if let Some((service, method)) = request.uri().path().rsplit_once('/')
        && POLICY_SERVICES.contains(&service)
        && let Ok(uri) = format!("/google.iam.v1.IAMPolicy/{method}").parse()
    {
        *request.uri_mut() = uri;
    }
    request
}

/// True for the reflection service, which reveals nothing of the policy and so needs no token.
pub(super) fn is_reflection(path: &str) -> bool {
    path.starts_with("/grpc.reflection.")
}

macro_rules! service {
    ($service:ident { $($method:ident: $request:ty,)* }) => {
        #[tonic::async_trait]
        impl $service for Arc<Api> {
            $(async fn $method(
                &self,
                request: Request<$request>,
            ) -> Result<Response<<$request as Operation>::Reply>, Status> {
                let (_, extensions, message) = request.into_parts();
                self.execute(extensions, Ok(message)).await.map(Response::new)
            })*
        }
    };
}

service!(IamPolicy {
    get_iam_policy: iam::GetIamPolicyRequest,
    set_iam_policy: iam::SetIamPolicyRequest,
    test_iam_permissions: iam::TestIamPermissionsRequest,
});

service!(Grants {
    list_entitlements: iamgate::ListEntitlementsRequest,
    request_grant: iamgate::RequestGrantRequest,
    approve_grant: iamgate::ApproveGrantRequest,
    deny_grant: iamgate::DenyGrantRequest,
    revoke_grant: iamgate::RevokeGrantRequest,
    list_grants: iamgate::ListGrantsRequest,
});

#[tonic::async_trait]
impl Decisions for Arc<Api> {
    async fn check(&self, request: Request<iamgate::CheckRequest>) -> Result<Response<iamgate::CheckResponse>, Status> {
        let (_, extensions, message) = request.into_parts();
        self.execute(extensions, request_fields(message)).await.map(Response::new)
    }
}

fn request_fields(mut check: iamgate::CheckRequest) -> Result<RequestFields, Status> {
    // Converted here: prost-reflect would write whole numbers as doubles, and allocate a map for each value.
    let structs = [
        ("api", check.api.take()),
        ("attributes", check.attributes.take()),
        ("claims", check.claims.take()),
        ("device", check.device.take()),
    ];
    let mut fields = json::serialize(&check, &SerializeOptions::new()).map_err(Status::internal)?;
    for (name, given) in structs {
        fields[name] = given.map(object).into();
    }
    if check.headers.is_empty() {
        fields["headers"] = object(Struct::default());
    }
    RequestFields::from_json(&fields).map_err(Status::invalid_argument)
}

fn object(Struct { fields }: Struct) -> Value {
    fields.into_iter().map(|(name, field)| (name, value(field))).collect()
}

fn value(field: prost_types::Value) -> Value {
    match field.kind {
        None | Some(Kind::NullValue(_)) => Value::Null,
        Some(Kind::NumberValue(number)) => json_number(number).unwrap_or_default(),
        Some(Kind::StringValue(text)) => text.into(),
        Some(Kind::BoolValue(flag)) => flag.into(),
        Some(Kind::StructValue(inner)) => object(inner),
        Some(Kind::ListValue(ListValue { values })) => values.into_iter().map(value).collect(),
    }
}
