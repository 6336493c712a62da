//! The file in which the API keeps just-in-time grants.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use chrono::Datelike;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use serde_json::json;

use super::record::record;
use super::{Files, Node, Read, Reader, Span};
use crate::request::{Millis, Principal, format_time, parse_time};

pub(crate) const GRANTS_FILE: &str = "iamgate-grants.json";
const FORMAT_VERSION: u32 = 1;
const REPAIR_HINT: &str = "restore the file, or delete it to end every grant";

record! {
    GrantsFile "the grants file" {
        version: u32,
        grants: Vec<Arc<Grant>>,
    }
}

/// One request for an entitlement, and what became of it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub(crate) struct Grant {
    #[serde(skip)]
    pub span: Span,
    pub id: String,
    pub state: GrantState,
    pub entitlement: String,
    /// With `roles`, the terms as they stood at the request.
    pub resource: String,
    pub roles: Vec<GrantedRole>,
    pub requester: String,
    /// Other names of the requester, none of which may approve.
    pub requester_aliases: Vec<String>,
    /// The members that the requester's token made them, to ask again at approval whether they are eligible.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub requester_is: Vec<String>,
    pub justification: String,
    pub duration_seconds: u32,
    pub request_time: Time,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub start_time: Option<Time>,
    /// When a pending grant expires, an active one ends, or another was closed.
    pub end_time: Time,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub approver: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub closed_by: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
}

/// A grant's state as last written. A pending or active one runs out at its `end_time` without a write.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
pub(crate) enum GrantState {
    Pending,
    Active,
    Denied,
    Revoked,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub(crate) struct GrantedRole {
    pub role: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub condition_digest: Option<String>,
}

/// An instant, stored in RFC 3339.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Time(pub Millis);

impl Grant {
    /// Where the grants of the policy in `config_file` are kept.
    pub(crate) fn file(config_file: &Path) -> PathBuf {
        config_file.with_file_name(GRANTS_FILE).components().collect()
    }

    /// Reads the grants file. No file means no grants; any other failure is an error.
    pub(super) fn read_all(file: &Path, reader: &mut Reader<'_>) -> Option<Vec<Arc<Self>>> {
        let root = match reader.try_open(file) {
            Ok(root) => root?,
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Some(Vec::new()),
            Err(error) => {
                let span = Span::new(reader.add_source(file, String::new()), 0..0);
                return reader.fail(span, format!("cannot read the grants: {error}"), REPAIR_HINT);
            }
        };
        if let Some(version) = root.get("version")
            && u32::read(version, reader)? != FORMAT_VERSION
        {
            let message = format!("the grants file has no format version {}", version.describe());
            return reader.fail(version.span, message, "this iamgate reads version 1; did a newer one write it?");
        }
        let grants = GrantsFile::read(&root, reader)?.grants;
        let mut ids = foldhash::HashSet::default();
        if let Some(repeat) = grants.iter().find(|grant| !ids.insert(&grant.id)) {
            return reader.fail(repeat.span, format!("two grants have the id {:?}", repeat.id), REPAIR_HINT);
        }
        Some(grants)
    }

    /// Reads the grants file alone, whatever state the rest of the policy is in.
    pub(crate) fn read_file(config_file: &Path, files: &mut dyn Files) -> Option<Vec<Arc<Self>>> {
        let mut reader = Reader::new(files, Path::new(""));
        Self::read_all(&Self::file(config_file), &mut reader).filter(|_| !reader.diagnostics.has_errors())
    }

    pub(crate) fn render_all(grants: &[Self]) -> String {
        format!("{:#}\n", json!({"version": FORMAT_VERSION, "grants": grants}))
    }

    /// Pending or active, and not yet run out.
    pub(crate) fn is_open(&self, now: Millis) -> bool {
        matches!(self.state, GrantState::Pending | GrantState::Active) && now < self.end_time.0
    }

    /// Cuts the grant down to this length, if it is longer.
    pub(crate) fn limit(&mut self, seconds: u32) {
        self.duration_seconds = self.duration_seconds.min(seconds);
        if let Some(start) = self.start_time {
            self.end_time = self.end_time.min(start.after(self.duration_seconds));
        }
    }

    fn inconsistency(&self) -> Option<&'static str> {
        if Principal::parse(&self.requester).is_none_or(|parsed| parsed.to_string() != self.requester) {
            Some("its requester is not one principal")
        } else if self.state == GrantState::Active && self.start_time.is_none() {
            Some("it is active, but has no startTime")
        } else {
            None
        }
    }
}

impl Read for Grant {
    fn read(node: &Node, reader: &mut Reader<'_>) -> Option<Self> {
        let error = match Self::deserialize(node.to_json()) {
            Ok(grant) => match grant.inconsistency() {
                None => return Some(Self { span: node.span, ..grant }),
                Some(error) => error.to_owned(),
            },
            Err(error) => error.to_string(),
        };
        reader.fail(node.span, format!("this grant is damaged: {error}"), REPAIR_HINT)
    }

    fn schema() -> serde_json::Value {
        json!({"type": "object"})
    }
}

impl Time {
    pub(crate) fn after(self, seconds: u32) -> Self {
        Self(self.0.saturating_add(Millis::from(seconds) * 1000))
    }
}

impl Serialize for Time {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&format_time(self.0))
    }
}

impl<'de> Deserialize<'de> for Time {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = String::deserialize(deserializer)?;
        let time = parse_time(&text).filter(|time| (1970..9999).contains(&time.year()));
        time.map(|time| Self(time.timestamp_millis())).ok_or_else(|| de::Error::custom(format!("{text:?} is no time")))
    }
}
