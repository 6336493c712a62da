//! Who is calling: tokens, sessions, key sets and peers; and the signed assertion that passes the answer on.

mod assertion;
mod authenticator;
mod claims;
mod fetch;
mod jwks;
mod jwt;
mod keyring;
pub(crate) mod oidc;
pub(crate) mod peer;
mod rejection;
mod sealing;
mod sessions;
pub(crate) mod signing;
#[cfg(test)]
pub(crate) mod testing;
#[cfg(test)]
mod tests;
mod validate;

pub(crate) use assertion::Asserter;
pub(crate) use authenticator::{Authenticator, IssuerStatus};
pub(crate) use claims::VerifiedToken;
pub(crate) use fetch::{KeyFetcher, PlainHttp, discovery_url, secure_uri};
pub(crate) use jwt::untrusted_claims;
pub(crate) use keyring::KeyWait;
pub(crate) use rejection::{AudienceMismatch, Rejection, TokenFailure};
pub(crate) use sealing::{SealingKey, SealingKeys};
pub(crate) use sessions::{Sessions, Site, StartError};
pub(crate) use validate::validate;

/// The issuer that `iamgate init` sets up. Its private key lies beside the policy.
pub(crate) const DEVELOPMENT_ISSUER: &str = "https://dev.iamgate.invalid";
