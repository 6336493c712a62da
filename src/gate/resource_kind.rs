//! IAP's kinds of resource, which settle the permission that reading or writing a policy needs.

/// One of IAP's kinds of resource.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Kind {
    /// As in `iap.webServices.getIamPolicy`.
    pub collection: &'static str,
    /// As in `iap.googleapis.com/WebService`.
    pub type_name: &'static str,
}

impl Kind {
    pub(super) fn of(name: &str) -> Option<Self> {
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
