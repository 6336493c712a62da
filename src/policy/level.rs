//! Access levels, as Access Context Manager writes them.

use super::node::Shape;
use super::reader::GoogleDocument;
use super::record::{choice, record};
use super::{Expr, Ignored, Node, Note, Shared, Spanned};

record! {
    /// An access level: either `basic` or `custom`.
    AccessLevel "an access level" {
        /// accessPolicies/NUMBER/accessLevels/ID.
        name: Spanned<String>,
        basic: Option<Shared<BasicLevel>>,
        custom: Option<Shared<CustomLevel>>,
        /// Beside a `file` that is a bare list of conditions.
        combining_function: Option<Spanned<Combining>>,
        title: Note,
        description: Note,
        create_time: Ignored,
        update_time: Ignored,
    }
}

record! {
    /// A level made of conditions on network, caller, region and device.
    BasicLevel "a basic level" {
        conditions: Spanned<Vec<LevelCondition>>,
        /// AND by default.
        combining_function: Option<Combining>,
    }
}

record! {
    /// A level written in CEL.
    CustomLevel "a custom level" {
        expr: Expr,
    }
}

record! {
    /// Holds when all of its fields do.
    LevelCondition "a level's condition" {
        /// The client's address is in one of these CIDRs.
        ip_subnetworks: Option<Vec<Spanned<String>>>,
        /// The caller is one of these users or service accounts.
        members: Option<Vec<Spanned<String>>>,
        /// The client is in one of these countries.
        regions: Option<Vec<Spanned<String>>>,
        /// All of these levels are met.
        required_access_levels: Option<Vec<Spanned<String>>>,
        device_policy: Option<DevicePolicy>,
        /// Holds when at least one field fails.
        negate: Option<bool>,
    }
}

record! {
    /// What the device must be, from Envoy's metadata.
    DevicePolicy "a device policy" {
        require_screenlock: bool,
        require_admin_approval: bool,
        require_corp_owned: bool,
        allowed_encryption_statuses: Option<Vec<Encryption>>,
        allowed_device_management_levels: Option<Vec<Management>>,
        os_constraints: Option<Vec<OsConstraint>>,
    }
}

record! {
    /// One acceptable operating system.
    OsConstraint "an OS constraint" {
        os_type: Option<OsType>,
        /// Such as 14.2.1.
        minimum_version: Option<Spanned<String>>,
        require_verified_chrome_os: bool,
    }
}

choice!(Combining { And "AND" = 0, Or "OR" = 1, });
choice!(Encryption { Unsupported "ENCRYPTION_UNSUPPORTED" = 1, Unencrypted "UNENCRYPTED" = 2, Encrypted "ENCRYPTED" = 3, });
choice!(Management { None "NONE" = 1, Basic "BASIC" = 2, Complete "COMPLETE" = 3, });
choice!(OsType {
    Mac "DESKTOP_MAC" = 1,
    Windows "DESKTOP_WINDOWS" = 2,
    Linux "DESKTOP_LINUX" = 3,
    Android "ANDROID" = 4,
    Ios "IOS" = 5,
    ChromeOs "DESKTOP_CHROME_OS" = 6,
});

impl GoogleDocument for AccessLevel {
    const MAY_LACK_NAME: bool = true;

    fn reshape(node: Node) -> Node {
        match node.shape {
            Shape::List(_) => node.under("conditions").under("basic"),
            _ if node.get("expression").is_some() && node.get("name").is_none() => node.under("expr").under("custom"),
            _ => node,
        }
    }
}
