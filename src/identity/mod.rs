//! Who is calling: tokens, key sets and peers; and the signed assertion that passes the answer on.

mod assertion;
mod authenticator;
mod claims;
mod fetch;
mod jwks;
mod jwt;
mod keyring;
pub(crate) mod peer;
pub(crate) mod signing;
#[cfg(test)]
pub(crate) mod testing;
#[cfg(test)]
mod tests;
mod validate;

pub(crate) use assertion::Asserter;
pub(crate) use authenticator::{Authenticator, IssuerStatus, PresentedToken, Rejection};
pub(crate) use claims::VerifiedToken;
pub(crate) use fetch::KeyFetcher;
pub(crate) use keyring::KeyWait;
pub(crate) use validate::validate;

/// The issuer that `iamgate init` sets up. Its private key lies beside the policy.
pub(crate) const DEVELOPMENT_ISSUER: &str = "https://dev.iamgate.invalid";

/// Why a token that names a configured issuer was not accepted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum TokenFailure {
    Malformed,
    Algorithm,
    UnknownKey,
    Signature,
    Expired,
    NotYetValid,
    Audience,
    Email,
    Claims,
}

impl TokenFailure {
    pub(crate) const ALL: [Self; 9] = [
        Self::Malformed,
        Self::Algorithm,
        Self::UnknownKey,
        Self::Signature,
        Self::Expired,
        Self::NotYetValid,
        Self::Audience,
        Self::Email,
        Self::Claims,
    ];

    pub(crate) fn as_str(self) -> &'static str {
        match self {
            Self::Malformed => "malformed",
            Self::Algorithm => "algorithm",
            Self::UnknownKey => "unknown_key",
            Self::Signature => "signature",
            Self::Expired => "expired",
            Self::NotYetValid => "not_yet_valid",
            Self::Audience => "audience",
            Self::Email => "email",
            Self::Claims => "claims",
        }
    }
}
