//! Who is calling: tokens, key sets and peers; and the signed assertion that passes the answer on.

mod assertion;
mod authenticator;
mod claims;
mod client;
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

pub(crate) use assertion::Asserter;
pub(crate) use authenticator::{Authenticator, IssuerStatus, Presented, Rejection};
pub(crate) use claims::Verified;
pub(crate) use client::{HttpClient, read_certificates};
pub(crate) use fetch::KeyFetcher;
pub(crate) use keyring::KeyWait;

use crate::policy::{Diagnostics, Identity, KeySource};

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

/// Reports what is wrong inside the key sets that a policy holds as files.
pub(crate) fn check(identity: &Identity, diagnostics: &mut Diagnostics) {
    for issuer in &identity.issuers {
        let KeySource::File { document, span } = &issuer.keys else { continue };
        let keys = match jwks::KeySet::read(document) {
            Ok(keys) => keys,
            Err(problem) => {
                diagnostics.error(*span, problem).hint("a key set looks like {\"keys\": [{\"kty\": \"RSA\", …}]}");
                continue;
            }
        };
        match (keys.len(), keys.remarks()) {
            // No error: that would leave the keys serving that the author has just withdrawn.
            (0, []) => {
                let message = format!("the key set is empty, so no token of {} is accepted", issuer.issuer);
                diagnostics.warning("unusable-key", *span, message);
            }
            (0, remarks) => {
                diagnostics
                    .error(*span, format!("the key set has no key that can verify a token: {}", remarks.join("; ")))
                    .hint("use the public half of an RSA (2048 bits or more), P-256, P-384, P-521 or Ed25519 key");
            }
            (_, remarks) => {
                for remark in remarks {
                    diagnostics.warning("unusable-key", *span, remark.clone());
                }
            }
        }
    }
}
