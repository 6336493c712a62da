//! The document at `/status`.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering;

use serde::Serialize;

use super::state::State;
use crate::identity::IssuerStatus;
use crate::store::{LoadStatus, Reload};

#[derive(Serialize)]
pub(super) struct Status {
    pub version: String,
    #[serde(flatten)]
    pub load: LoadStatus,
    pub warnings: usize,
    pub ready: bool,
    /// By the name of the flag.
    pub listeners: BTreeMap<&'static str, String>,
    pub issuers: Vec<IssuerStatus>,
    pub shadow: Option<ShadowStatus>,
    /// The certificates, assertion keys and denial page, where given.
    pub files: BTreeMap<&'static str, LoadStatus>,
}

#[derive(Serialize)]
pub(super) struct ShadowStatus {
    pub version: String,
    #[serde(flatten)]
    pub load: LoadStatus,
    pub gains: u64,
    pub loses: u64,
}

impl State {
    pub(super) fn status(&self) -> Status {
        // In this order, an error that has cleared is never shown beside the version from before it.
        let (load, live) = (self.gate.policy.status(), self.gate.policy.get());
        Status {
            version: live.snapshot.version().to_owned(),
            load,
            warnings: live.snapshot.warnings().len(),
            ready: self.is_ready.load(Ordering::Relaxed),
            listeners: self.listeners.bound(),
            issuers: live.authenticator.status(),
            shadow: self.gate.shadow.as_ref().map(|shadow| ShadowStatus {
                load: shadow.status(),
                version: shadow.get().snapshot.version().to_owned(),
                gains: self.telemetry.metrics.shadow_gains.get(),
                loses: self.telemetry.metrics.shadow_losses.get(),
            }),
            files: self.other_files().map(|files| (files.name(), files.status())).collect(),
        }
    }
}
