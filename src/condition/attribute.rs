//! The attributes that a condition can name, and where.

use super::Place;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Attribute {
    Host,
    Path,
    Method,
    Headers,
    Time,
    AccessLevels,
    Claims,
    ClientId,
    AuthPrincipal,
    DestinationIp,
    DestinationHost,
    DestinationPort,
    OriginIp,
    RegionCode,
    ResourceName,
    ResourceType,
    ResourceService,
    PrincipalType,
    PrincipalSubject,
    Device,
    /// Read only through the `compute` functions.
    ForwardingRuleScheme,
}

const NAMED: [(&str, Attribute); 20] = [
    ("request.host", Attribute::Host),
    ("request.path", Attribute::Path),
    ("request.method", Attribute::Method),
    ("request.headers", Attribute::Headers),
    ("request.time", Attribute::Time),
    ("request.auth.access_levels", Attribute::AccessLevels),
    ("request.auth.claims", Attribute::Claims),
    ("request.auth.oauth.client_id", Attribute::ClientId),
    ("request.auth.principal", Attribute::AuthPrincipal),
    ("destination.ip", Attribute::DestinationIp),
    ("destination.host", Attribute::DestinationHost),
    ("destination.port", Attribute::DestinationPort),
    ("origin.ip", Attribute::OriginIp),
    ("origin.region_code", Attribute::RegionCode),
    ("resource.name", Attribute::ResourceName),
    ("resource.type", Attribute::ResourceType),
    ("resource.service", Attribute::ResourceService),
    ("principal.type", Attribute::PrincipalType),
    ("principal.subject", Attribute::PrincipalSubject),
    ("device", Attribute::Device),
];

/// The enums of custom access levels. A value is its own name, as a string.
pub(crate) const ENUMS: [(&str, &[&str]); 2] = [
    ("DeviceEncryptionStatus", &["ENCRYPTION_UNSPECIFIED", "ENCRYPTION_UNSUPPORTED", "UNENCRYPTED", "ENCRYPTED"]),
    (
        "OsType",
        &["OS_UNSPECIFIED", "DESKTOP_MAC", "DESKTOP_WINDOWS", "DESKTOP_LINUX", "DESKTOP_CHROME_OS", "ANDROID", "IOS"],
    ),
];

impl Attribute {
    /// The attribute that these names spell exactly.
    pub(super) fn named(names: &[&str]) -> Option<Self> {
        let spells = |name: &str| {
            let mut rest = Some(name);
            for part in names {
                rest = rest
                    .and_then(|rest| rest.strip_prefix(part))
                    .and_then(|rest| rest.strip_prefix('.').or(rest.is_empty().then_some("")));
            }
            rest == Some("")
        };
        NAMED.iter().find(|(name, _)| spells(name)).map(|(_, attribute)| *attribute)
    }

    pub(super) fn names() -> impl Iterator<Item = &'static str> {
        NAMED.iter().map(|(name, _)| *name)
    }

    pub(crate) fn name(self) -> &'static str {
        NAMED.iter().find(|(_, attribute)| *attribute == self).map_or("forwardingRuleScheme", |(name, _)| name)
    }

    /// Whether it is a string that [`super::Facts::text`] can lend.
    pub(super) fn is_text(self) -> bool {
        use Attribute::*;
        !matches!(
            self,
            Headers
                | Time
                | AccessLevels
                | Claims
                | Device
                | DestinationPort
                | DestinationIp
                | OriginIp
                | AuthPrincipal
        )
    }

    pub(super) fn is_readable_in(self, place: Place<'_>) -> bool {
        use Attribute::*;
        match place {
            Place::RoleBinding => !matches!(self, PrincipalType | PrincipalSubject | Device),
            Place::DenyRule => false,
            Place::BoundaryBinding => matches!(self, PrincipalType | PrincipalSubject),
            Place::AccessLevel { .. } => {
                matches!(self, Time | Claims | ClientId | AuthPrincipal | OriginIp | RegionCode | Device)
            }
        }
    }
}
