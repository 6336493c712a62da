//! What other programs may use. All of it is promised for good, so it wraps the engine's types.

use std::fmt;
use std::path::Path;

use crate::engine::{self, Reason};
use crate::load;
use crate::request::{Access, Malformed, RequestFields};

/// A loaded policy. It never changes, and threads can share it.
#[derive(Debug)]
pub struct Snapshot(engine::Snapshot);

/// One access to judge.
#[derive(Clone, Debug)]
pub struct Request(Result<Access<'static>, Malformed>);

/// A verdict.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Decision {
    reason: Reason,
    status: u16,
}

/// The reasoning behind a verdict. It displays as `iamgate check --explain` prints it.
#[derive(Clone, Debug)]
pub struct Explanation(engine::Explanation);

/// Why a policy does not load. It displays each error with its file, line and hint.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct LoadError(String);

/// Why a text is not a request.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct RequestError(String);

impl Snapshot {
    /// Reads a directory that holds `iamgate.yaml`, that file itself, or one bare allow policy.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, LoadError> {
        let loaded = crate::store::read_once(path.as_ref(), |files| load::load(path.as_ref(), files));
        loaded.and_then(|snapshot| Ok(Self(snapshot?))).map_err(|error| LoadError(error.to_string()))
    }

    /// A hash of the policy's content.
    pub fn version(&self) -> &str {
        self.0.version()
    }

    /// Judges a request, without touching a file, socket or clock.
    pub fn decide(&self, request: &Request) -> Decision {
        let decision = request.0.as_ref().map_or(engine::Decision::malformed(), |access| self.0.decide(access));
        Decision { reason: decision.reason, status: decision.status }
    }

    /// Judges a request and says why. It looks at every rule, so it is far slower than [`Self::decide`].
    pub fn explain(&self, request: &Request) -> Explanation {
        Explanation(self.0.explain_read(&request.0))
    }
}

impl Request {
    /// Reads the JSON that `iamgate check --requests` takes. Without a `time`, it is made at this call.
    pub fn from_json(json: &str) -> Result<Self, RequestError> {
        let now = crate::system::now();
        RequestFields::parse(json).and_then(|fields| fields.to_access(now)).map(Self).map_err(RequestError)
    }
}

impl Decision {
    /// Whether the request may pass.
    pub fn allowed(&self) -> bool {
        self.reason == Reason::Granted
    }

    /// Why.
    pub fn reason(&self) -> Reason {
        self.reason
    }

    /// The HTTP status to answer with: 200 when allowed.
    pub fn status(&self) -> u16 {
        self.status
    }
}

impl Explanation {
    /// The JSON that `iamgate check --explain --json` prints.
    pub fn to_json(&self) -> String {
        serde_json::json!(self.0).to_string()
    }
}

impl fmt::Display for Explanation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
