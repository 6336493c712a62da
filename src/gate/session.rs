//! Who is calling the API, and what the policy lets them do.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;

use http::HeaderMap;
use serde_json::json;
use tonic::Status;

use super::Api;
use super::audit::Entry;
use crate::engine::members::MemberList;
use crate::engine::{Reason, Resource, Snapshot};
use crate::identity::{VerifiedToken, peer};
use crate::request::permission::IAP_SERVICE;
use crate::request::{Access, Caller, Context, Headers, JsonMap, Millis, Route};
use crate::server::live::Live;
use crate::server::now;

const MODIFIED_ROLES: &str = "iam.googleapis.com/modifiedGrantsByRole";

pub(super) struct Call<'a> {
    pub api: &'a Api,
    pub credentials: Credentials,
    /// On the snapshot that was serving when the call came.
    pub session: Session,
    /// What the audit log will say of it.
    pub entry: Entry,
}

#[derive(Clone)]
pub(in crate::server) struct Credentials {
    pub headers: HeaderMap,
    pub peer: Option<IpAddr>,
}

/// A verified caller, on one snapshot at one time.
#[derive(Clone)]
pub(in crate::server) struct Session {
    live: Arc<Live>,
    pub token: Arc<VerifiedToken>,
    pub origin: Option<IpAddr>,
    pub time: Millis,
}

/// One of IAP's kinds of resource.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Kind {
    /// As in `iap.webServices.getIamPolicy`.
    collection: &'static str,
    /// As in `iap.googleapis.com/WebService`.
    type_name: &'static str,
}

impl<'a> Call<'a> {
    pub(super) fn new(api: &'a Api, method: &str, credentials: Credentials, session: Session) -> Self {
        let entry = Entry::new(method.to_owned(), session.caller().name(), session.origin);
        Self { api, credentials, session: Session { time: now(), ..session }, entry }
    }
}

impl Credentials {
    pub(in crate::server) async fn verify(&self, live: Arc<Live>) -> Result<Session, Status> {
        self.authenticate(live).await?.unless_suspended()
    }

    pub(super) async fn authenticate(&self, live: Arc<Live>) -> Result<Session, Status> {
        let token = live.authenticate(&self.headers).await.map_err(|failure| match failure {
            Some(cause) => Status::unauthenticated(format!("the token is not accepted: {}", cause.as_str())),
            None => Status::unauthenticated("send `authorization: Bearer TOKEN`, with a token of a configured issuer"),
        })?;
        let mut forwarded = Headers::default();
        for value in self.headers.get_all("x-forwarded-for") {
            forwarded.push("x-forwarded-for", String::from_utf8_lossy(value.as_bytes()));
        }
        let origin = peer::origin(live.snapshot.identity(), "", self.peer, &forwarded);
        Ok(Session { live, token, origin, time: now() })
    }
}

impl Session {
    /// Some calls need no permission, so the suspension's deny rule alone would not stop them.
    pub(super) fn unless_suspended(self) -> Result<Self, Status> {
        match self.snapshot().is_suspended(&self.snapshot().members.of(self.caller())) {
            true => Err(Status::permission_denied(format!("{} is suspended", self.name()))),
            false => Ok(self),
        }
    }

    pub(super) fn snapshot(&self) -> &Snapshot {
        &self.live.snapshot
    }

    pub(super) fn caller(&self) -> &Caller {
        &self.token.caller
    }

    pub(super) fn name(&self) -> &str {
        self.caller().name().unwrap_or_default()
    }

    pub(super) fn may_get_policy(&self, name: &str) -> bool {
        self.has(name, &self.policy_permission(name, "getIamPolicy"))
    }

    /// For the console, which shows them all. No token is meant for every app, so only the roots' audiences count.
    pub(in crate::server) fn may_get_every_policy(&self) -> bool {
        let resources = &self.snapshot().resources;
        let may_get = |resource: &Resource| {
            let permission = self.policy_permission(&resource.name, "getIamPolicy");
            let fits = |found: &Resource| found.parent.is_some() || self.token.is_meant_for(&found.audiences);
            self.judge_where(fits, &resource.name, &permission, None) == Some(Reason::Granted)
        };
        !resources.is_empty() && resources.iter().all(may_get)
    }

    pub(super) fn may_set_policy(&self, name: &str, modified_roles: &BTreeSet<&str>) -> bool {
        let api = JsonMap::from_iter([(MODIFIED_ROLES.to_owned(), json!(modified_roles))]);
        self.judge(name, &self.policy_permission(name, "setIamPolicy"), Some(api)) == Some(Reason::Granted)
    }

    /// `permission` is canonical. A name that is not declared is judged below its longest declared prefix.
    pub(super) fn has(&self, name: &str, permission: &str) -> bool {
        self.judge(name, permission, None) == Some(Reason::Granted)
    }

    /// For what a list of members allows, as an entitlement's do. Boundaries and deny rules still apply.
    pub(super) fn is_listed(&self, members: &MemberList, resource: &Resource, permission: &str) -> bool {
        self.snapshot().members.of(self.caller()).certainly_in(members).is_some()
            && matches!(self.judge(&resource.name, permission, None), Some(Reason::Granted | Reason::NoBinding))
    }

    /// The same words whether or not `what` exists.
    pub(super) fn denial(&self, action: &str, what: &str) -> Status {
        Status::permission_denied(format!("{} may not {action} {what:?}, or it does not exist", self.name()))
    }

    /// `None` if there is no such resource, or the token is meant for another.
    fn judge(&self, name: &str, permission: &str, api: Option<JsonMap>) -> Option<Reason> {
        self.judge_where(|found| self.token.is_meant_for(&found.audiences), name, permission, api)
    }

    fn judge_where(
        &self,
        fits: impl Fn(&Resource) -> bool,
        name: &str,
        permission: &str,
        api: Option<JsonMap>,
    ) -> Option<Reason> {
        let declared = self.snapshot().resource(name);
        let kind = self.kind(name).filter(|_| declared.is_none_or(|resource| resource.kind.is_none()));
        let mut access = Access {
            caller: Cow::Borrowed(self.caller()),
            origin: self.origin,
            time: self.time,
            route: Route {
                resource: Some(name.into()),
                resource_type: kind.map(|kind| format!("{IAP_SERVICE}/{}", kind.type_name).into()),
                resource_service: None,
                permission: Some(permission.into()),
            },
            context: Context { api, ..Context::default() },
            ..Access::default()
        };
        let resource = self.snapshot().select(&access).filter(|found| fits(found))?;
        access.route.resource_service = resource.service.is_none().then_some(IAP_SERVICE.into());
        Some(self.snapshot().decide_on(Some(resource), &access).reason)
    }

    fn policy_permission(&self, name: &str, verb: &str) -> String {
        format!("{IAP_SERVICE}/{}.{verb}", self.kind(name).map_or("web", |kind| kind.collection))
    }

    /// An alias must not let the caller choose the permission.
    fn kind(&self, name: &str) -> Option<Kind> {
        Kind::of(self.snapshot().resource(name).map_or(name, |resource| &resource.name))
    }
}

impl Kind {
    fn of(name: &str) -> Option<Self> {
        let segments: Vec<_> =
            name.split('/').skip_while(|segment| !matches!(*segment, "iap_web" | "iap_tunnel")).collect();
        let (collection, type_name) = match segments[..] {
            ["iap_web"] => ("web", "Web"),
            ["iap_web", _] => ("webTypes", "WebType"),
            ["iap_web", _, "services", _] => ("webServices", "WebService"),
            ["iap_web", _, "services", _, "versions", _] => ("webServiceVersions", "WebServiceVersion"),
            ["iap_tunnel"] => ("tunnel", "Tunnel"),
            ["iap_tunnel", "zones", _] => ("tunnelZones", "TunnelZone"),
            ["iap_tunnel", "zones", _, "instances", _] => ("tunnelInstances", "TunnelInstance"),
            ["iap_tunnel", "locations", _] => ("tunnelLocations", "TunnelLocation"),
            ["iap_tunnel", "locations", _, "destGroups", _] => ("tunnelDestGroups", "TunnelDestGroup"),
            _ => return None,
        };
        Some(Self { collection, type_name })
    }
}
