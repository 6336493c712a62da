//! The ext_authz service. Every call succeeds: a gRPC error would pass wherever `failure_mode_allow` is on.

use std::panic::AssertUnwindSafe;
use std::pin::pin;
use std::sync::Arc;
use std::time::Instant;

use envoy_types::pb::envoy::service::auth::v3::authorization_server::Authorization;
use envoy_types::pb::envoy::service::auth::v3::{CheckRequest, CheckResponse};
use futures_util::FutureExt;
use tonic::{Request, Response, Status};

use super::{request, response};
use crate::gate::Gate;
use crate::request::Malformed;
use crate::telemetry::Telemetry;

pub(super) const TRACEPARENT: &str = "traceparent";

pub(crate) struct Authorizer {
    pub gate: Arc<Gate>,
    pub telemetry: Arc<Telemetry>,
}

#[tonic::async_trait]
impl Authorization for Authorizer {
    /// A [`Malformed`] among the call's extensions stands for a message that could not be read.
    async fn check(&self, call: Request<CheckRequest>) -> Result<Response<CheckResponse>, Status> {
        let started = Instant::now();
        let traceparent = call.metadata().get(TRACEPARENT).and_then(|value| value.to_str().ok());
        let attempt = async |problem: Option<Malformed>| {
            let request = problem.map_or_else(|| request::read(call.get_ref()), Err);
            let finished = self.gate.authorize(&request, |outcome, response| {
                outcome.inspect(|outcome| self.telemetry.record(outcome, response.status(), started, traceparent));
                response::write(outcome, response)
            });
            finished.await
        };
        for problem in [call.extensions().get().copied(), Some(Malformed("the check met a bug in iamgate"))] {
            if let Ok(response) = AssertUnwindSafe(pin!(attempt(problem))).catch_unwind().await {
                return Ok(Response::new(response));
            }
        }
        Ok(Response::new(response::bare_denial()))
    }
}
