//! The gRPC status for each error of the layers below.

use std::error::Error;
use std::sync::Arc;

use tonic::{Code, Status};

use crate::gate::SessionError;
use crate::{grants, store};

/// Whether a write lost a race with another replica's, and wrote nothing.
pub(super) fn is_outdated(status: &Status) -> bool {
    matches!(status.source().and_then(|source| source.downcast_ref()), Some(store::Error::Outdated))
}

impl From<SessionError> for Status {
    fn from(error: SessionError) -> Self {
        let code = if error.is_unauthenticated() { Code::Unauthenticated } else { Code::PermissionDenied };
        Self::new(code, error.to_string())
    }
}

/// Leaves out a policy's own errors, which quote files that the caller may have no right to read.
impl From<store::Error> for Status {
    fn from(error: store::Error) -> Self {
        use store::Error::*;
        match error {
            Invalid(_) | Refused(_) => Self::failed_precondition(
                "the stored policy does not load, so nothing is written; `iamgate validate` and /status say what to mend",
            ),
            Unsettled(_) => Self::failed_precondition(
                "a file of the policy is open for writing; try again once its writer has finished",
            ),
            ReadOnly(_) | Forbidden(_) | Unaudited(_) => Self::failed_precondition(error.to_string()),
            Conflict => Self::aborted(error.to_string()),
            Outdated => {
                let mut status = Self::aborted(error.to_string());
                status.set_source(Arc::new(error));
                status
            }
            Full(_) => Self::resource_exhausted(error.to_string()),
            Unavailable(_) => Self::unavailable(error.to_string()),
            NotSynced(_) => Self::internal(error.to_string()),
        }
    }
}

impl From<grants::Error> for Status {
    fn from(error: grants::Error) -> Self {
        use grants::Error::*;
        let code = match error {
            Session(error) => return error.into(),
            Store(error) => return error.into(),
            NotAllowed(_) => Code::PermissionDenied,
            InvalidInput(_) => Code::InvalidArgument,
            WrongState { .. } | NoLongerEligible(_) | DamagedFile => Code::FailedPrecondition,
            AlreadyOpen { .. } => Code::AlreadyExists,
            TooMany => Code::ResourceExhausted,
        };
        Self::new(code, error.to_string())
    }
}
