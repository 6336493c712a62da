mod assertions;
mod claims;
mod fetching;
mod signatures;
mod tokens;

use std::sync::Arc;

use super::testing::NOW;
use super::{Authenticator, TokenFailure, VerifiedToken};

fn verify(authenticator: &Authenticator, token: &str) -> Result<Arc<VerifiedToken>, TokenFailure> {
    authenticator.verify(token, NOW).expect("the token names an issuer").map_err(|rejection| rejection.cause)
}
