//! The baseline: tonic and envoy-types as they come, with no decision behind them.

use std::net::SocketAddr;

use envoy_types::pb::envoy::config::core::v3::header_value_option::HeaderAppendAction;
use envoy_types::pb::envoy::config::core::v3::{HeaderValue, HeaderValueOption};
use envoy_types::pb::envoy::service::auth::v3::authorization_server::{Authorization, AuthorizationServer};
use envoy_types::pb::envoy::service::auth::v3::check_response::HttpResponse;
use envoy_types::pb::envoy::service::auth::v3::{CheckRequest, CheckResponse, OkHttpResponse};
use envoy_types::pb::google::protobuf::value::Kind;
use envoy_types::pb::google::protobuf::{Struct, Value};
use tonic::{Request, Response, Status, transport::Server};

#[derive(clap::Args)]
pub(crate) struct Options {
    address: SocketAddr,
    /// Change the headers as iamgate's allow does
    #[arg(long)]
    headers: bool,
    /// Add the metadata of iamgate's allow
    #[arg(long)]
    metadata: bool,
}

struct Idle(CheckResponse);

#[tonic::async_trait]
impl Authorization for Idle {
    async fn check(&self, _: Request<CheckRequest>) -> Result<Response<CheckResponse>, Status> {
        Ok(Response::new(self.0.clone()))
    }
}

pub(crate) async fn serve(options: Options) -> crate::Result<()> {
    let answer = CheckResponse {
        status: Some(Default::default()),
        http_response: options.headers.then(header_changes),
        dynamic_metadata: options.metadata.then(metadata),
        ..Default::default()
    };
    Ok(Server::builder().add_service(AuthorizationServer::new(Idle(answer))).serve(options.address).await?)
}

fn header_changes() -> HttpResponse {
    let header = |(key, value): (&str, &str)| HeaderValueOption {
        header: Some(HeaderValue { key: key.into(), value: value.into(), ..Default::default() }),
        append_action: HeaderAppendAction::OverwriteIfExistsOrAdd.into(),
        ..Default::default()
    };
    let headers = [
        ("x-goog-authenticated-user-email", "accounts.google.com:user9@example.com"),
        ("x-goog-authenticated-user-id", "accounts.google.com:9"),
    ];
    HttpResponse::OkResponse(OkHttpResponse {
        headers: headers.map(header).into(),
        headers_to_remove: vec!["x-goog-iap-jwt-assertion".into()],
        ..Default::default()
    })
}

fn metadata() -> Struct {
    let fields = [
        ("principal", "user:user9@example.com"),
        ("resource", "projects/bench/iap_web/compute/services/app"),
        ("reason", "granted"),
        ("version", "0123456789abcdef"),
    ];
    let field = |(key, text): (&str, &str)| (key.into(), Value { kind: Some(Kind::StringValue(text.into())) });
    Struct { fields: fields.into_iter().map(field).collect() }
}
