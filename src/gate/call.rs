//! A call to iamgate itself, as an access that the engine can decide.

use std::borrow::Cow;
use std::net::IpAddr;

use super::resource_kind::Kind;
use crate::engine::{Decision, Reason, Resource, Snapshot};
use crate::request::permission::IAP_SERVICE;
use crate::request::{Access, Caller, Context, JsonMap, Millis, Route};

/// Who calls, from where and when.
pub(super) struct Call<'a> {
    pub snapshot: &'a Snapshot,
    pub caller: &'a Caller,
    pub origin: Option<IpAddr>,
    pub time: Millis,
}

impl<'a> Call<'a> {
    /// `permission` is canonical. A name that is not declared is decided below its longest declared prefix.
    pub(super) fn decide(&self, name: &str, permission: &str, api: Option<JsonMap>) -> Decision<'a> {
        let declared = self.snapshot.resource(name);
        let kind = self.kind(name).filter(|_| declared.is_none_or(|resource| resource.kind.is_none()));
        let mut access = Access {
            caller: Cow::Borrowed(self.caller),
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
        let resource = self.snapshot.select(&access);
        access.route.resource_service = resource.is_some_and(|it| it.service.is_none()).then_some(IAP_SERVICE.into());
        self.snapshot.decide_on(resource, &access)
    }

    /// Whether no boundary or deny rule keeps the caller from this permission.
    pub(super) fn is_unrestricted(&self, resource: &Resource, permission: &str) -> bool {
        matches!(self.decide(&resource.name, permission, None).reason, Reason::Granted | Reason::NoBinding)
    }

    /// An alias must not let the caller choose the permission.
    pub(super) fn kind(&self, name: &str) -> Option<Kind> {
        Kind::of(self.snapshot.resource(name).map_or(name, |resource| &resource.name))
    }
}
