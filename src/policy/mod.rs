//! A policy's documents as they are written, read with their positions.

mod allow;
mod config;
mod deny;
mod diagnostic;
mod entitlement;
mod files;
mod grant;
mod identity;
mod issuer;
mod json;
mod level;
mod node;
mod reader;
pub(crate) mod record;
mod revocations;
mod sign_in;
mod source;
#[cfg(test)]
mod tests;
mod upstream;
mod value;
mod yaml;
mod yaml_input;
pub(crate) mod yaml_writer;

use std::path::{Path, PathBuf};
use std::sync::Arc;

pub(crate) use allow::{AllowPolicy, Binding, Expr, Expression, Role, Stage};
pub(crate) use config::{Config, DenyConditions, Resource, SelectBy};
pub(crate) use deny::{BoundaryBinding, BoundaryDetails, BoundaryPolicy, DenyPolicy, DenyRule, PolicyRule};
pub(crate) use diagnostic::{Diagnostic, Diagnostics, Report, did_you_mean, printable};
pub(crate) use entitlement::{EntitledRole, Entitlement};
pub(crate) use files::{Disk, Files, KUBERNETES_SCHEME, MAX_FILE_BYTES, decode, is_in_kubernetes};
pub(crate) use grant::{GRANTS_FILE, Grant, GrantState, GrantedRole, Time};
pub(crate) use identity::{Identity, SPIFFE_ID, domain, each, spiffe_id};
pub(crate) use issuer::{BearerFile, GroupsFormat, Issuer, KeySource};
pub(crate) use level::{AccessLevel, BasicLevel, Combining, DevicePolicy, LevelCondition};
pub(crate) use node::Node;
pub(crate) use reader::{Document, Reader, Shared};
pub(crate) use revocations::Revocations;
pub(crate) use sign_in::{CALLBACK_PATH, SignIn};
pub(crate) use source::{Source, Sources, Span, Spanned, Style, Verbatim};
pub(crate) use upstream::Upstream;
pub(crate) use value::{Ignored, Note, OneOrMore, Read, Table};

use reader::GoogleDocument;

pub(crate) const CONFIG_FILE: &str = "iamgate.yaml";
const FORMAT_VERSION: u32 = 1;

#[derive(Clone, Debug, Default)]
pub(crate) struct Policy {
    /// `iamgate.yaml`, or the bare allow policy.
    pub file: PathBuf,
    /// One allow policy, read as a config whose one resource has no name.
    pub is_bare: bool,
    pub config: Config,
    pub identity: Identity,
    /// From the grants file, if the API has written one.
    pub grants: Vec<Arc<Grant>>,
    pub sources: Sources,
    /// What was taken from later files that do not load. Empty in a policy that was read whole.
    pub revocations: Revocations,
}

impl Policy {
    /// The file that a policy's path stands for.
    pub(crate) fn config_file(path: &Path) -> PathBuf {
        if is_in_kubernetes(path) || path.is_dir() { path.join(CONFIG_FILE) } else { path.to_owned() }
    }

    /// Reads a policy, going on after errors so that one run finds them all. With any error it must not serve.
    pub(crate) fn read(path: &Path, files: &mut dyn Files) -> (Self, Diagnostics) {
        let file = Self::config_file(path);
        let mut reader = Reader::new(files, file.parent().unwrap_or(Path::new("")));
        let root = reader.open(&file);
        let is_bare = !file.ends_with(CONFIG_FILE) && root.as_ref().is_some_and(|root| root.get("resources").is_none());
        let config =
            root.and_then(|root| if is_bare { bare(root, &file, &mut reader) } else { config(&root, &mut reader) });
        // Read even beside a broken config, so that a server keeps watching the file for revocations.
        let has_grants = !is_bare && (config.is_some() || file.ends_with(CONFIG_FILE));
        let grants =
            has_grants.then(|| Grant::read_all(&Grant::file(&file), &mut reader)).flatten().unwrap_or_default();
        let Reader { sources, mut diagnostics, .. } = reader;
        if config.is_none() && !diagnostics.has_errors() {
            diagnostics.error(Span::default(), "the policy cannot be read");
        }
        let config = config.unwrap_or_default();
        let identity = config.identity.as_ref().map(|settings| settings.validate(&mut diagnostics)).unwrap_or_default();
        (Self { file, is_bare, config, identity, grants, sources, revocations: Revocations::default() }, diagnostics)
    }
}

fn config(root: &Node, reader: &mut Reader<'_>) -> Option<Config> {
    // Another version's keys would only be noise.
    if let Some(version) = root.get("version")
        && u32::read(version, reader)? != FORMAT_VERSION
    {
        let hint = "this iamgate reads `version: 1`; an allow policy's `version: 3` goes under allowPolicy";
        return reader.fail(version.span, format!("{CONFIG_FILE} has no format version {}", version.describe()), hint);
    }
    Config::read(root, reader)
}

fn bare(root: Node, file: &Path, reader: &mut Reader<'_>) -> Option<Config> {
    let span = root.span;
    let value = Arc::read(&AllowPolicy::reshape(root), reader)?;
    let allow_policy = Some(Document { value, span, file: Some(file.to_owned()) });
    let resource = Resource { span, allow_policy, ..Resource::default() };
    Some(Config { span, resources: vec![Arc::new(resource)], ..Config::default() })
}
