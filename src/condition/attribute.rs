//! The attributes that a condition can name, and where.

use super::Scope;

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
/// The first [`ORDERED_ENUMS`] are in the order of their numbers; Google gives none for the rest.
pub(super) const ENUMS: [(&str, &[&str]); 5] = [
    ("DeviceEncryptionStatus", &["ENCRYPTION_UNSPECIFIED", "ENCRYPTION_UNSUPPORTED", "UNENCRYPTED", "ENCRYPTED"]),
    (
        "OsType",
        &[
            "OS_UNSPECIFIED",
            "DESKTOP_MAC",
            "DESKTOP_WINDOWS",
            "DESKTOP_LINUX",
            "ANDROID",
            "IOS",
            "DESKTOP_CHROME_OS",
            "GOOGLEBOOK_OS",
        ],
    ),
    ("DeviceHealthScore", &["DEVICE_HEALTH_SCORE_UNSPECIFIED", "VERY_POOR", "POOR", "NEUTRAL", "GOOD", "VERY_GOOD"]),
    (
        "ChromeManagementState",
        &[
            "CHROME_MANAGEMENT_STATE_UNMANAGED",
            "CHROME_MANAGEMENT_STATE_MANAGED_BY_OTHER_DOMAIN",
            "CHROME_MANAGEMENT_STATE_PROFILE_MANAGED",
            "CHROME_MANAGEMENT_STATE_BROWSER_MANAGED",
        ],
    ),
    (
        "CertificateBindingState",
        &["CERT_STATE_UNKNOWN", "CERT_MATCHES_EXISTING_DEVICE", "CERT_NOT_MATCHING_EXISTING_DEVICE"],
    ),
];
pub(super) const ORDERED_ENUMS: usize = 3;

/// The enum of which these names spell a value.
pub(super) fn enum_of(names: &[&str]) -> Option<&'static str> {
    let [kind, value] = names else { return None };
    ENUMS.iter().find(|(name, values)| name == kind && values.contains(value)).map(|(name, _)| *name)
}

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

    pub(super) fn is_readable_in(self, scope: Scope<'_>) -> bool {
        use Attribute::*;
        match scope {
            Scope::RoleBinding => !matches!(self, PrincipalType | PrincipalSubject | Device),
            Scope::DenyRule => false,
            Scope::BoundaryBinding => matches!(self, PrincipalType | PrincipalSubject),
            Scope::AccessLevel { .. } => {
                matches!(self, Time | Claims | ClientId | AuthPrincipal | OriginIp | RegionCode | Device)
            }
        }
    }
}
