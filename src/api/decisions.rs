//! `iamgate.v1.Decisions`: a verdict without Envoy.

use tonic::Status;

use super::proto::iamgate::v1::CheckResponse;
use super::{Call, Operation};
use crate::engine::{Decision, Reason};
use crate::gate::Session;
use crate::request::{Access, Principal, RequestFields};

/// `iamgate.decisions.check`, in canonical spelling.
const CHECK: &str = "iamgate.googleapis.com/decisions.check";
const ANONYMOUS: &str = "anonymous";

impl Operation for RequestFields {
    const NAME: &str = "Check";
    type Reply = CheckResponse;

    fn run(mut self, call: &mut Call<'_>) -> Result<CheckResponse, Status> {
        let session = &call.session;
        let snapshot = session.snapshot();
        let is_own = |name: &str| Principal::parse(name).as_ref() == Some(session.caller().principal());
        let is_about_itself = self.principal.as_deref().is_none_or(is_own);
        if is_about_itself && let Some(field) = first_caller_field(&self) {
            let message =
                format!("a caller that asks about itself cannot state {field:?}; its token and connection do");
            return Err(Status::invalid_argument(message));
        }
        self.principal.take_if(|name| name == ANONYMOUS);
        let to_response = |decision: Decision<'_>| CheckResponse {
            allowed: decision.allowed(),
            status: decision.status.into(),
            reason: decision.reason.as_str().to_owned(),
            version: snapshot.version().to_owned(),
        };
        let Ok(access) = self.to_access(session.time).map_err(Status::invalid_argument)? else {
            return Ok(to_response(Decision::malformed()));
        };

        let may_check = may_check(session, &access);
        if !is_about_itself && !may_check {
            return Err(Status::permission_denied(format!(
                "{} needs iamgate.decisions.check on the resource to ask about someone else",
                session.name()
            )));
        }
        let decision = if is_about_itself { session.decide_as_caller(access) } else { snapshot.decide(&access) };
        if may_check || decision.reason == Reason::Granted {
            return Ok(to_response(decision));
        }
        // The reason, and 401 against 403, would tell whether the resource exists.
        Ok(CheckResponse { status: 403, reason: String::new(), ..to_response(decision) })
    }
}

/// True if the caller has `iamgate.decisions.check` on the resource, or on a root if no resource matches.
fn may_check(session: &Session, access: &Access<'_>) -> bool {
    let snapshot = session.snapshot();
    match snapshot.select(access) {
        Some(resource) => session.has_permission(access.route.resource.as_deref().unwrap_or(&resource.name), CHECK),
        None => {
            snapshot.resources.iter().any(|root| root.parent.is_none() && session.has_permission(&root.name, CHECK))
        }
    }
}

/// The first field that describes the caller or its circumstances, and not what it accesses.
fn first_caller_field(fields: &RequestFields) -> Option<&'static str> {
    let stated = [
        ("groups", fields.groups.is_some()),
        ("groupsUnknown", fields.groups_unknown.is_some()),
        ("groupsPartial", fields.groups_partial.is_some()),
        ("domainUnverified", fields.domain_unverified.is_some()),
        ("attributes", fields.attributes.is_some()),
        ("claims", fields.claims.is_some()),
        ("accessLevels", fields.access_levels.is_some()),
        ("device", fields.device.is_some()),
        ("sourceIp", fields.source_ip.is_some()),
        ("regionCode", fields.region_code.is_some()),
        ("time", fields.time.is_some()),
    ];
    stated.into_iter().find_map(|(name, is_stated)| is_stated.then_some(name))
}
