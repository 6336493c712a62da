//! Why a token is not accepted.

use serde::Serialize;

use super::KeyWait;

/// A token's audiences are its sender's text, so only this much of them is kept.
const MAX_SENT_AUDIENCES: usize = 5;
const MAX_AUDIENCE_CHARS: usize = 200;

pub(crate) struct Rejection {
    pub cause: TokenFailure,
    /// A fetch is under way that may bring the token's key.
    pub fetch: Option<KeyWait>,
    pub audiences: Option<Box<AudienceMismatch>>,
}

#[derive(Clone, Debug, Serialize)]
pub(crate) struct AudienceMismatch {
    sent: Vec<String>,
    wanted: Vec<String>,
}

/// The check that a token failed.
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
    /// A JWT of an unlisted issuer. It counts as no token, and is only reported.
    Issuer,
}

impl TokenFailure {
    pub(crate) const ALL: [Self; 10] = [
        Self::Malformed,
        Self::Algorithm,
        Self::UnknownKey,
        Self::Signature,
        Self::Expired,
        Self::NotYetValid,
        Self::Audience,
        Self::Email,
        Self::Claims,
        Self::Issuer,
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
            Self::Issuer => "issuer",
        }
    }
}

impl Rejection {
    pub(crate) fn audience<'a>(sent: &[String], wanted: impl IntoIterator<Item = &'a String>) -> Self {
        let sent = sent.iter().take(MAX_SENT_AUDIENCES).map(|text| text.chars().take(MAX_AUDIENCE_CHARS).collect());
        let mismatch = AudienceMismatch { sent: sent.collect(), wanted: wanted.into_iter().cloned().collect() };
        Self { audiences: Some(Box::new(mismatch)), ..TokenFailure::Audience.into() }
    }
}

impl From<TokenFailure> for Rejection {
    fn from(cause: TokenFailure) -> Self {
        Self { cause, fetch: None, audiences: None }
    }
}
