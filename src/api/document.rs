//! A resource's allow policy, between its file and the API's message.

use aws_lc_rs::digest;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use prost::Message;
use serde::de::IgnoredAny;
use serde_json::{Value, json};
use tonic::Status;

use super::json::{list_to_json, to_json};
use super::proto::google::iam::v1::audit_log_config::LogType;
use super::proto::google::iam::v1::{AuditConfig, AuditLogConfig, Binding, Policy};
use super::proto::google::r#type::Expr;
use crate::engine::{Resource, Snapshot};
use crate::policy::{self, Diagnostics, Node, Source, yaml_writer};
use crate::request::JsonMap;
use crate::store::Store;
use crate::system::random_u64;

/// The length of an etag's salt, and of the hash that follows it. It is a whole number of base64 groups.
const ETAG_HALF_BYTES: usize = 6;
/// The text that the etag replaces. It needs quotes, so YAML has them whatever the etag turns out to be.
const ETAG_PLACEHOLDER: &str = "?etag?";
const REWRITTEN_KEYS: [&str; 5] = ["version", "etag", "bindings", "auditConfigs", "audit_configs"];

/// The resource's own policy, with its conditions. Grants are no part of it.
pub(super) fn read(snapshot: &Snapshot, resource: &Resource) -> Policy {
    let mut policy = Policy::default();
    if let Some(written) = &resource.written.allow_policy {
        policy.bindings = written.bindings.iter().map(|binding| Binding::from(&**binding)).collect();
        for config in &written.audit_configs {
            let logs = config.audit_log_configs.iter().map(|log| AuditLogConfig {
                log_type: log.log_type.and_then(|kind| LogType::from_str_name(kind.name())).unwrap_or_default().into(),
                exempted_members: log.exempted_members.clone(),
            });
            policy
                .audit_configs
                .push(AuditConfig { service: config.service.0.clone(), audit_log_configs: logs.collect() });
        }
    }
    policy.version = if has_conditions(&policy) { 3 } else { 1 };
    policy.etag = match file_of(snapshot, resource) {
        Some(source) => etag_of(&source.text),
        None => salted_hash(&[0; ETAG_HALF_BYTES], &policy.encode_to_vec()),
    };
    policy
}

pub(super) fn has_conditions(policy: &Policy) -> bool {
    policy.bindings.iter().any(|binding| binding.condition.is_some())
}

/// Converts a policy for a client that knows no conditions.
/// Each is folded into a role name that cannot be written back.
pub(super) fn as_version_1(mut policy: Policy) -> Policy {
    for binding in &mut policy.bindings {
        if let Some(condition) = binding.condition.take() {
            let hash = digest::digest(&digest::SHA256, &condition.encode_to_vec());
            binding.role.push_str("_withcond_");
            binding.role.extend(hash.as_ref().iter().take(10).map(|byte| format!("{byte:02x}")));
        }
    }
    Policy { version: 1, ..policy }
}

/// The file that holds this resource's policy and nothing else's.
pub(super) fn writable_file<'a>(
    snapshot: &'a Snapshot,
    resource: &Resource,
    store: &dyn Store,
) -> Result<&'a Source, Status> {
    let refuse = |problem: &str| Status::failed_precondition(format!("{}: {problem}", resource.name));
    let source = file_of(snapshot, resource).ok_or_else(|| match resource.written.allow_policy {
        Some(_) => refuse(
            "its policy is inline, and the API does not edit iamgate.yaml; \
                           move it to a file of its own and name that under allowPolicy",
        ),
        None => refuse("it has no policy file; create one that holds {} and name it under allowPolicy in iamgate.yaml"),
    })?;
    let users = snapshot.resources.iter().filter_map(|other| file_of(snapshot, other));
    if users.filter(|other| other.path == source.path).count() > 1
        || snapshot
            .sources()
            .iter()
            .any(|other| other.path != source.path && store.is_same_file(&other.path, &source.path))
    {
        return Err(refuse(
            "its policy file is shared, so a write would change another resource too; give it a copy of its own",
        ));
    }
    Ok(source)
}

/// The text that replaces `source`, in the same format and with the comment keys of what stays.
pub(super) fn render(source: &Source, old: &Policy, new: &Policy) -> String {
    let mut root = Node::parse(source, 0, &mut Diagnostics::default()).map_or_else(|| json!({}), |node| node.to_json());
    let is_json = match source.path.extension().and_then(|extension| extension.to_str()) {
        Some("yaml" | "yml") if root == json!({}) => false,
        _ => serde_json::from_str::<IgnoredAny>(&source.text).is_ok(),
    };
    let document = if root.get("policy").is_some() { &mut root["policy"] } else { &mut root };
    let mut fields = JsonMap::from_iter([
        ("version".to_owned(), json!(if has_conditions(new) { 3 } else { 1 })),
        ("etag".to_owned(), json!(ETAG_PLACEHOLDER)),
    ]);
    let kept = document.as_object().into_iter().flatten().filter(|(key, _)| !REWRITTEN_KEYS.contains(&key.as_str()));
    fields.extend(kept.map(|(key, value)| (key.clone(), value.clone())));
    fields.insert("bindings".to_owned(), bindings_with_comments(&document["bindings"], old, new));
    if !new.audit_configs.is_empty() {
        fields.insert("auditConfigs".to_owned(), list_to_json(&new.audit_configs));
    }
    *document = fields.into();
    stamp(&if is_json { format!("{root:#}\n") } else { yaml_writer::render(&root) })
}

fn file_of<'a>(snapshot: &'a Snapshot, resource: &Resource) -> Option<&'a Source> {
    let written = resource.written.allow_policy.as_ref().filter(|written| written.file.is_some())?;
    snapshot.sources().get(written.value.span.file)
}

fn bindings_with_comments(written: &Value, old: &Policy, new: &Policy) -> Value {
    fn comments(map: &Value) -> impl Iterator<Item = (&String, &Value)> {
        map.as_object().into_iter().flatten().filter(|(key, _)| key.starts_with('_') || key.starts_with("x-"))
    }
    let before = old.bindings.iter().zip(written.as_array().into_iter().flatten());
    let commented: Vec<_> =
        before.filter(|(_, written)| comments(written).chain(comments(&written["condition"])).count() > 0).collect();
    let render = |binding: &Binding| {
        let mut rendered = to_json(binding);
        let is_successor = |old: &Binding| {
            (&old.role, &old.condition) == (&binding.role, &binding.condition)
                && old.members.iter().any(|member| binding.members.contains(member))
        };
        if let Some((_, written)) = commented.iter().find(|(old, _)| is_successor(old)) {
            comments(written).for_each(|(key, value)| rendered[key] = value.clone());
            comments(&written["condition"]).for_each(|(key, value)| rendered["condition"][key] = value.clone());
        }
        rendered
    };
    new.bindings.iter().map(render).collect()
}

/// Replaces the placeholder with an etag that hashes the text. The salt makes it new even if nothing else is.
fn stamp(marked: &str) -> String {
    let salt = &random_u64().to_be_bytes()[..ETAG_HALF_BYTES];
    marked.replacen(ETAG_PLACEHOLDER, &STANDARD.encode(salted_hash(salt, marked.as_bytes())), 1)
}

/// The etag in the file if it still matches the text; after any edit by hand, a hash of the text.
fn etag_of(text: &str) -> Vec<u8> {
    let stamped = || {
        let written = text.split_once("etag")?.1.trim_start_matches(['"', ':', ' ']).get(..ETAG_HALF_BYTES * 8 / 3)?;
        let etag = STANDARD.decode(written).ok()?;
        let marked = text.replacen(written, ETAG_PLACEHOLDER, 1);
        (salted_hash(etag.get(..ETAG_HALF_BYTES)?, marked.as_bytes()) == etag).then_some(etag)
    };
    stamped().unwrap_or_else(|| salted_hash(&[0; ETAG_HALF_BYTES], text.as_bytes()))
}

fn salted_hash(salt: &[u8], content: &[u8]) -> Vec<u8> {
    let hash = digest::digest(&digest::SHA256, &[salt, content].concat());
    [salt, &hash.as_ref()[..ETAG_HALF_BYTES]].concat()
}

impl From<&policy::Binding> for Binding {
    fn from(written: &policy::Binding) -> Self {
        Self {
            role: written.role.value.clone(),
            members: written.members.iter().map(|member| member.value.clone()).collect(),
            condition: written.condition.as_ref().map(Expr::from),
        }
    }
}

impl From<&policy::Expr> for Expr {
    fn from(written: &policy::Expr) -> Self {
        Self {
            expression: written.expression.text.clone(),
            title: written.title.0.clone(),
            description: written.description.0.clone(),
            location: written.location.0.clone(),
        }
    }
}
