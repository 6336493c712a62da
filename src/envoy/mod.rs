//! `CheckRequest` in, `CheckResponse` out. No other module knows Envoy's messages.

mod check;
mod context;
#[path = "../gate/denial.rs"]
mod denial;
#[path = "../gate/verdict.rs"]
mod judge;
#[path = "../gate/response.rs"]
mod response;
#[cfg(test)]
mod tests;
mod wire;

pub(crate) use check::Check;
pub(crate) use denial::DenialPage;
pub(crate) use judge::{Judgement, judge};
pub(crate) use response::{Reply, write_bare_denial};

pub(crate) const SERVICE: &str = "envoy.service.auth.v3.Authorization";
pub(crate) const CHECK_METHOD: &str = "/envoy.service.auth.v3.Authorization/Check";
/// Describes [`SERVICE`] for gRPC reflection.
pub(crate) const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/envoy.bin"));

/// Answers an encoded `CheckRequest` with an encoded `CheckResponse`, with no server around it.
#[cfg(any(test, fuzzing))]
pub(crate) fn answer(
    message: &[u8],
    snapshot: &crate::engine::Snapshot,
    authenticator: &crate::identity::Authenticator,
    asserter: Option<&crate::identity::Asserter>,
    now: crate::request::Millis,
) -> Vec<u8> {
    let (check, mut token, mut response) = (Check::decode(message), None, Vec::new());
    let judgement = &judge(&check, snapshot, authenticator, now, &mut token);
    let check = check.as_ref().ok();
    let request_id = check.and_then(Check::request_id).unwrap_or("none");
    Reply { check, judgement, snapshot, request_id, asserter, denial_page: &DenialPage::default() }
        .write(&mut response);
    response
}
