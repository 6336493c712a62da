//! `iamgate.yaml`.

use std::sync::Arc;

use foldhash::HashSet;
use serde_json::{Value, json};

use super::identity::IdentitySettings;
use super::node::Shape;
use super::record::{choice, record};
use super::upstream::Upstream;
use super::{
    AccessLevel, AllowPolicy, BoundaryBinding, BoundaryPolicy, DenyPolicy, Document, Entitlement, Node, Read, Reader,
    Role, Spanned, Table,
};

record! {
    /// An iamgate policy: who is trusted, which resources there are, and the IAM documents on them.
    Config "iamgate.yaml" {
        /// The format version: 1.
        version: Spanned<u32>,
        identity: Option<IdentitySettings>,
        /// Members who are refused everything, whatever else the policy says.
        suspended: Vec<Spanned<String>>,
        /// What picks the resource: `host` (the default), `workload` behind sidecars, or `destination` behind waypoints.
        select_by: Option<SelectBy>,
        /// Each group's members, which may be groups.
        groups: Table<Vec<Spanned<String>>>,
        resources: Vec<Arc<Resource>>,
        /// Tag keys that conditions name and no resource has yet.
        tag_keys: Vec<Spanned<String>>,
        roles: Vec<Document<Role>>,
        access_levels: Vec<Document<AccessLevel>>,
        boundary_policies: Vec<Document<BoundaryPolicy>>,
        boundary_bindings: Vec<Document<BoundaryBinding>>,
        /// What a deny rule may read: `tags` (the default), or `any` attribute of a role binding.
        deny_conditions: Option<DenyConditions>,
        /// Roles that people may ask for, for a limited time, with `iamgate grant`.
        entitlements: Vec<Arc<Entitlement>>,
    }
}

record! {
    /// An organization, folder, project, app or host.
    Resource "a resource" {
        /// Such as projects/shop/iap_web/compute/services/hr.
        name: Spanned<String>,
        /// Other names for it, such as projects/NUMBER. Each also stands for it at the start of a longer name.
        aliases: Vec<Spanned<String>>,
        /// By default, the longest declared name that is a /-prefix of its own.
        parent: Option<Spanned<String>>,
        /// What conditions read as resource.type.
        r#type: Option<String>,
        /// What conditions read as resource.service.
        service: Option<String>,
        /// The permission that a request to it needs.
        permission: Option<Spanned<String>>,
        /// The e-mail domains of an organization's people.
        domains: Vec<Spanned<String>>,
        /// Names those domains in deny rules and boundaries.
        customer_id: Option<Spanned<String>>,
        /// Others who belong to it, for boundaries.
        principals: Vec<Spanned<String>>,
        /// PARENT/KEY: VALUE. Descendants inherit them.
        tags: Table<TagValue>,
        /// Hosts that select it: a name, *.SUFFIX or "*".
        hosts: Vec<Spanned<String>>,
        /// Where `iamgate envoy` routes its hosts: http(s)://HOST:PORT.
        upstream: Option<Upstream>,
        /// SPIFFE ids that select it under `selectBy: workload`.
        workloads: Vec<Spanned<String>>,
        /// Destinations that select it, for tunnels and under `selectBy: destination`: a name, address, CIDR or *,
        /// with an optional :PORT.
        destinations: Vec<Spanned<String>>,
        /// A token must also have one of these audiences. Descendants inherit them.
        audiences: Option<Spanned<Vec<String>>>,
        /// The `aud` of the signed assertion, instead of the name.
        assertion_audience: Option<String>,
        allow_policy: Option<Document<AllowPolicy>>,
        deny_policies: Vec<Document<DenyPolicy>>,
    }
}

record! {
    /// A tag's value with the ids that matchTagId reads.
    IdentifiedTag "a tag" {
        value: String,
        /// tagKeys/NUMBER.
        key_id: Option<Spanned<String>>,
        /// tagValues/NUMBER.
        value_id: Option<Spanned<String>>,
    }
}

choice!(SelectBy { Host "host", Workload "workload", Destination "destination", });
choice!(DenyConditions { Tags "tags", Any "any", });

impl Config {
    /// The resources' allow policies, each once however many share its file.
    pub(crate) fn allow_policies(&self) -> impl Iterator<Item = &AllowPolicy> {
        distinct(self.resources.iter().flat_map(|resource| &resource.allow_policy))
    }

    /// The resources' deny policies, each once however many share its file.
    pub(crate) fn deny_policies(&self) -> impl Iterator<Item = &DenyPolicy> {
        distinct(self.resources.iter().flat_map(|resource| &resource.deny_policies))
    }
}

fn distinct<'a, T: 'a>(documents: impl Iterator<Item = &'a Document<T>>) -> impl Iterator<Item = &'a T> {
    let mut seen = HashSet::default();
    documents.filter(move |it| it.file.is_none() || seen.insert(Arc::as_ptr(&it.value))).map(|it| &*it.value)
}

/// A tag's value, alone or with its ids.
#[derive(Clone, Debug)]
pub(crate) struct TagValue(pub IdentifiedTag);

impl Read for TagValue {
    fn read(node: &Node, reader: &mut Reader<'_>) -> Option<Self> {
        match node.shape {
            Shape::Map(_) => IdentifiedTag::read(node, reader).map(Self),
            _ => {
                Some(Self(IdentifiedTag { span: node.span, value: String::read(node, reader)?, ..Default::default() }))
            }
        }
    }

    fn schema() -> Value {
        json!({"anyOf": [{"type": ["string", "number", "boolean"]}, IdentifiedTag::schema()]})
    }
}
