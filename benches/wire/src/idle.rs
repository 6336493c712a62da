//! The baseline: tonic and envoy-types as they come, with no decision behind them.

use std::net::SocketAddr;

use envoy_types::pb::envoy::service::auth::v3::authorization_server::{Authorization, AuthorizationServer};
use envoy_types::pb::envoy::service::auth::v3::{CheckRequest, CheckResponse};
use tonic::{Request, Response, Status, transport::Server};

struct Idle;

#[tonic::async_trait]
impl Authorization for Idle {
    async fn check(&self, _: Request<CheckRequest>) -> Result<Response<CheckResponse>, Status> {
        Ok(Response::new(CheckResponse { status: Some(Default::default()), ..Default::default() }))
    }
}

pub(crate) async fn serve(address: SocketAddr) -> crate::Result<()> {
    Ok(Server::builder().add_service(AuthorizationServer::new(Idle)).serve(address).await?)
}
