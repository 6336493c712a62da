//! `iamgate.v1.Grants`.

use prost_types::{Duration, Timestamp};
use tonic::Status;

use super::proto::iamgate::v1::{
    self as wire, ApproveGrantRequest, DenyGrantRequest, ListEntitlementsRequest, ListEntitlementsResponse,
    ListGrantsRequest, ListGrantsResponse, RequestGrantRequest, RevokeGrantRequest,
};
use super::{Call, MAX_MESSAGE_BYTES, Operation};
use crate::grants::{self, Application, rights};
use crate::policy::{self, Grant, Time};
use crate::request::Millis;
use crate::system::now;
use crate::text::clip;

impl Operation for ListEntitlementsRequest {
    const NAME: &str = "ListEntitlements";
    type Reply = ListEntitlementsResponse;

    fn run(self, call: &mut Call<'_>) -> Result<Self::Reply, Status> {
        let session = &call.session;
        let described = session.snapshot().entitlements.iter().map(|entitlement| {
            let written = &entitlement.written;
            let role = |written: &policy::EntitledRole| wire::entitlement::Role {
                role: written.role.value.clone(),
                condition: written.condition.as_ref().map(Into::into),
            };
            wire::Entitlement {
                name: written.name.value.clone(),
                resource: session.snapshot().resources[entitlement.resource].name.clone(),
                roles: written.roles.iter().map(role).collect(),
                max_duration: Some(duration(entitlement.max_seconds)),
                requires_justification: written.require_justification,
                requires_approval: entitlement.approvers.is_some(),
                caller_may_request: rights::may_request(session, entitlement),
                caller_may_approve: rights::may_approve(session, entitlement),
            }
        });
        let entitlements = described.filter(|it| it.caller_may_request || it.caller_may_approve).collect();
        Ok(ListEntitlementsResponse { entitlements })
    }
}

impl Operation for ListGrantsRequest {
    const NAME: &str = "ListGrants";
    type Reply = ListGrantsResponse;

    fn run(self, call: &mut Call<'_>) -> Result<Self::Reply, Status> {
        let session = &call.api.grants.caught_up(&call.session)?;
        let is_shown =
            |grant: &Grant| (self.include_finished || grant.is_open(session.time)) && rights::may_see(session, grant);
        let grants = grants::all(session.snapshot(), session.time)
            .filter(is_shown)
            .map(|grant| to_proto(grant, session.time))
            .collect();
        let hidden_requests =
            rights::hidden_requests(session).map(|hidden| wire::list_grants_response::HiddenRequests {
                count: hidden.count,
                audiences: Vec::from_iter(hidden.audiences),
            });
        Ok(ListGrantsResponse { grants, hidden_requests })
    }
}

impl Operation for RequestGrantRequest {
    const NAME: &str = "RequestGrant";
    const WRITES: bool = true;
    type Reply = wire::Grant;

    fn run(self, call: &mut Call<'_>) -> Result<wire::Grant, Status> {
        call.entry.note("entitlement", clip(&self.entitlement, MAX_MESSAGE_BYTES));
        let seconds = self.duration.map(|it| it.seconds as f64 + f64::from(it.nanos) / 1e9);
        let application = Application { entitlement: &self.entitlement, seconds, justification: &self.justification };
        Ok(to_proto(call.api.grants.request(&call.session, &mut call.entry, &application)?, now()))
    }
}

macro_rules! operations_on_a_grant {
    ($($request:ty: $name:literal $method:ident,)*) => {$(
        impl Operation for $request {
            const NAME: &str = $name;
            const WRITES: bool = true;
            type Reply = wire::Grant;

            fn run(self, call: &mut Call<'_>) -> Result<wire::Grant, Status> {
                call.entry.note("grantId", clip(&self.id, MAX_MESSAGE_BYTES));
                Ok(to_proto(call.api.grants.$method(&call.session, &mut call.entry, &self.id, &self.reason)?, now()))
            }
        }
    )*};
}

operations_on_a_grant! {
    ApproveGrantRequest: "ApproveGrant" approve,
    DenyGrantRequest: "DenyGrant" deny,
    RevokeGrantRequest: "RevokeGrant" revoke,
}

fn to_proto(grant: Grant, now: Millis) -> wire::Grant {
    let timestamp = |Time(time)| Timestamp { seconds: time / 1000, nanos: (time % 1000) as i32 * 1_000_000 };
    wire::Grant {
        state: wire::grant::State::from_str_name(grants::state_name(&grant, now)).unwrap_or_default().into(),
        id: grant.id,
        entitlement: grant.entitlement,
        resource: grant.resource,
        roles: grant.roles.into_iter().map(|granted| granted.role).collect(),
        requester: grant.requester,
        justification: grant.justification,
        duration: Some(duration(grant.duration_seconds)),
        request_time: Some(timestamp(grant.request_time)),
        start_time: grant.start_time.map(timestamp),
        end_time: Some(timestamp(grant.end_time)),
        approver: grant.approver.unwrap_or_default(),
        closed_by: grant.closed_by.unwrap_or_default(),
        reason: grant.reason.unwrap_or_default(),
    }
}

fn duration(seconds: u32) -> Duration {
    Duration { seconds: seconds.into(), nanos: 0 }
}
