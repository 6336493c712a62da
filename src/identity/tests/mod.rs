mod assertions;
mod claims;
mod fetching;
mod signatures;
mod tokens;

use std::sync::Arc;

use super::testing::NOW;
use super::{Authenticator, TokenFailure, Verified};

fn verify(authenticator: &Authenticator, token: &str) -> Result<Arc<Verified>, TokenFailure> {
    authenticator.verify(token, NOW).expect("the token names an issuer").map_err(|rejection| rejection.cause)
}
