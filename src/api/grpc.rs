//! The operations as gRPC services.

use std::sync::Arc;

use prost_types::value::Kind;
use prost_types::{ListValue, Struct};
use serde_json::{Value, json};
use tonic::service::Routes;
use tonic::{Request, Response, Status};

use super::proto::google::iam::v1 as iam;
use super::proto::google::iam::v1::iam_policy_server::{IamPolicy, IamPolicyServer};
use super::proto::iamgate::v1 as iamgate;
use super::proto::iamgate::v1::decisions_server::{Decisions, DecisionsServer};
use super::proto::iamgate::v1::grants_server::{Grants, GrantsServer};
use super::{Api, MAX_REQUEST_BYTES, Operation};
use crate::request::{RequestFields, json_number};

const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/api.bin"));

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

fn request_fields(check: iamgate::CheckRequest) -> Result<RequestFields, Status> {
    let given = |text: String| (!text.is_empty()).then_some(text);
    let listed = |items: Vec<String>| (!items.is_empty()).then_some(items);
    let fields = json!({
        "principal": given(check.principal),
        "url": given(check.url),
        "host": given(check.host),
        "path": given(check.path),
        "method": given(check.method),
        "headers": check.headers,
        "destination": given(check.destination),
        "workload": given(check.workload),
        "resource": given(check.resource),
        "resourceType": given(check.resource_type),
        "resourceService": given(check.resource_service),
        "permission": given(check.permission),
        "api": check.api.map(object),
        "forwardingRuleScheme": given(check.forwarding_rule_scheme),
        "groups": listed(check.groups),
        "groupsUnknown": check.groups_unknown.then_some(true),
        "domainUnverified": check.domain_unverified.then_some(true),
        "attributes": check.attributes.map(object),
        "claims": check.claims.map(object),
        "accessLevels": listed(check.access_levels),
        "device": check.device.map(object),
        "sourceIp": given(check.source_ip),
        "regionCode": given(check.region_code),
        "time": given(check.time),
    });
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
