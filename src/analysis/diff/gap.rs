//! The reasons why a comparison can be incomplete.

use serde::{Serialize, Serializer};

use super::Line;

/// A reason why the comparison is incomplete, and the lines that it concerns.
#[derive(Debug, Serialize)]
pub(super) struct Gap {
    #[serde(rename = "message")]
    pub kind: GapKind,
    pub lines: Vec<Line>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, thiserror::Error)]
pub(super) enum GapKind {
    #[error("the work bound was reached; raise --effort")]
    OutOfBudget,
    #[error("the work bound was reached with {left} of {total} questions left; raise --effort")]
    QuestionsLeft { left: usize, total: usize },
    #[error("the tests on {0} could be neither met nor ruled out")]
    IncompleteTheory(&'static str),
    #[error("the engine did not confirm the example that was found")]
    Unconfirmed,
    #[error("`{0}` could matter, and only the interpreter can judge it")]
    Interpreted(String),
    #[error("`{0}` could matter, and its path has too many spellings to try")]
    TooManySpellings(String),
    #[error("{0} changed, which may change who a caller is taken to be; no request can show that")]
    Identity(String),
    #[error("the audiences that a token needs changed; no request can show that")]
    Audiences,
    #[error("who may ask for a grant, who approves it or what it gives changed; no request can show that")]
    EntitlementTerms,
    #[error(
        "the deny rules, boundaries or audiences that limit who may ask for a grant, who approves it or what it \
         gives changed; no request can show that"
    )]
    EntitlementGuards,
    #[error("{0} of the lines could not be read")]
    UnreadLines(usize),
    #[error("the new policy reads headers or claims that a log written under the old one leaves out")]
    FieldsNotLogged,
}

impl Serialize for GapKind {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}
