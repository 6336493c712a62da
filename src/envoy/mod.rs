//! Envoy's protocols, on envoy-types. No other module knows its messages.

mod authorization;
pub(crate) mod config;
mod context;
mod limits;
mod processor;
mod request;
mod response;
mod routes;
#[cfg(test)]
mod tests;
mod unary;

pub(crate) use authorization::Authorizer;
pub(crate) use envoy_types::pb::envoy::service::auth::v3::authorization_server::SERVICE_NAME;
pub(crate) use processor::Processor;
#[cfg(any(test, fuzzing))]
pub(crate) use request::read as read_request;
pub(crate) use routes::Services;
#[cfg(any(test, fuzzing))]
pub(crate) use unary::decode as decode_check;
