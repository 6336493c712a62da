//! Cloud Asset Inventory exports: JSON lines, a list, a page of the API, or gcloud's stream of YAML documents.

use std::path::Path;

use serde::de::IgnoredAny;
use serde_json::Value;

use super::draft::OneFile;
use crate::policy::record::record;
use crate::policy::{AllowPolicy, Ignored, Node, Note, Read, Reader, Spanned, printable};

const MAX_REPORTED_ERRORS: usize = 20;
/// How many lines or documents are sampled to detect the format. The first alone might be damaged.
const MAX_SAMPLED_DOCUMENTS: usize = 3;
const HOW_TO_EXPORT: &str = "export with `gcloud asset export --content-type=iam-policy`";

pub(super) struct Asset {
    /// `FILE:LINE` in the export.
    pub location: String,
    /// Such as `iap.googleapis.com`.
    pub service: String,
    /// What follows the service in its full name.
    pub name: String,
    pub kind: Option<String>,
    /// Nearest first. A project, folder or organization lists itself.
    pub ancestors: Vec<String>,
    pub policy: Option<Value>,
}

record! {
    /// One resource with its allow policy.
    ExportedAsset "an asset" {
        name: Spanned<String>,
        asset_type: Option<String>,
        ancestors: Vec<String>,
        iam_policy: Option<CheckedPolicy>,
        update_time: Ignored,
        resource: Ignored,
        org_policy: Ignored,
        access_policy: Ignored,
        access_level: Ignored,
        service_perimeter: Ignored,
        os_inventory: Ignored,
        related_asset: Ignored,
        related_assets: Ignored,
    }
}

record! {
    /// What the API's list call returns.
    Page "a list of assets" {
        assets: Vec<ExportedAsset>,
        next_page_token: Note,
        read_time: Ignored,
    }
}

/// An allow policy as JSON, once it is known that JSON says the same: a blank `condition:` would become none.
#[derive(Clone, Debug)]
pub(crate) struct CheckedPolicy(Value);

/// A document's text, and how many lines come before it.
type Document<'a> = (usize, &'a str);

/// Reads the assets of an export. `None` if the text is not such an export.
pub(super) fn read(path: &Path, text: &str) -> Result<Option<Vec<Asset>>, String> {
    let is_json = |text: &str| serde_json::from_str::<IgnoredAny>(text).is_ok();
    let is_json_lines = !is_json(text)
        && non_empty_lines(text).take(MAX_SAMPLED_DOCUMENTS).any(|(_, line)| line.starts_with('{') && is_json(line));
    let documents = if is_json_lines { non_empty_lines(text).collect() } else { yaml_documents(text) };
    let parsed_as = if is_json_lines { Path::new("line.json") } else { path };
    let is_export = |(_, text): &Document<'_>| {
        let root = Reader::new(&mut OneFile(parsed_as, text.as_bytes()), Path::new("")).open(parsed_as);
        root.is_some_and(|root| holds_assets(&root))
    };
    if !documents.iter().take(MAX_SAMPLED_DOCUMENTS).any(is_export) {
        return Ok(None);
    }
    let (mut assets, mut errors) = (Vec::new(), Vec::new());
    for (lines_before, text) in documents {
        let mut file = OneFile(parsed_as, text.as_bytes());
        let mut reader = Reader::new(&mut file, Path::new(""));
        let location = |line: usize| format!("{}:{}", path.display(), lines_before + line);
        for exported in reader.open(parsed_as).and_then(|root| assets_in(&root, &mut reader)).unwrap_or_default() {
            let line = reader.sources.file_and_line(exported.span).1;
            assets.extend(exported.resolve(location(line), &mut reader));
        }
        let report = reader.diagnostics.into_report(reader.sources);
        for error in report.diagnostics.iter().take(MAX_REPORTED_ERRORS - errors.len()) {
            let at = report.sources.locate(error.span);
            let hint = error.hint.as_ref().map(|hint| format!("; {hint}")).unwrap_or_default();
            errors.push(printable(&format!("{}:{}: {}{hint}", location(at.line), at.column, error.message)));
        }
    }
    if !errors.is_empty() {
        return Err(format!("the asset export cannot be read, so nothing was written\n{}", errors.join("\n")));
    }
    if assets.iter().all(|asset| asset.policy.is_none()) {
        return Err(format!("no asset in {} has an IAM policy; {HOW_TO_EXPORT}", path.display()));
    }
    Ok(Some(assets))
}

fn non_empty_lines(text: &str) -> impl Iterator<Item = Document<'_>> {
    text.lines().map(str::trim_end).enumerate().filter(|(_, line)| !line.is_empty())
}

fn yaml_documents(text: &str) -> Vec<Document<'_>> {
    let mut documents = Vec::new();
    let (mut lines_before, mut start, mut at) = (0, 0, 0);
    for (index, line) in text.split_inclusive('\n').enumerate() {
        if line.trim_end() == "---" {
            documents.push((lines_before, &text[start..at]));
            (lines_before, start) = (index + 1, at + line.len());
        }
        at += line.len();
    }
    documents.push((lines_before, &text[start..]));
    documents.retain(|(_, text)| non_empty_lines(text).any(|(_, line)| !line.trim_start().starts_with('#')));
    documents
}

fn holds_assets(root: &Node) -> bool {
    let keys = ["assets", "ancestors", "assetType", "asset_type", "iamPolicy", "iam_policy"];
    keys.iter().any(|key| root.get(key).is_some()) || is_list(root)
}

fn is_list(node: &Node) -> bool {
    node.entries().is_empty() && node.to_json().is_array()
}

fn assets_in(root: &Node, reader: &mut Reader<'_>) -> Option<Vec<ExportedAsset>> {
    let whole = if is_list(root) { root.to_json() } else { Value::Null };
    if root.get("policy").is_some() || whole[0].get("policy").is_some() {
        return reader.fail(root.span, "this is a search result, which may hold only some bindings", HOW_TO_EXPORT);
    }
    if whole.is_array() {
        return Vec::read(root, reader);
    }
    if root.get("assets").is_none() {
        return Some(vec![ExportedAsset::read(root, reader)?]);
    }
    let page = Page::read(root, reader)?;
    if !page.next_page_token.0.is_empty() {
        return reader.fail(page.span, "this is one page of several, since it has a nextPageToken", HOW_TO_EXPORT);
    }
    Some(page.assets)
}

impl ExportedAsset {
    fn resolve(self, location: String, reader: &mut Reader<'_>) -> Option<Asset> {
        let parts = self.name.strip_prefix("//").and_then(|rest| rest.split_once('/'));
        let Some((service, name)) = parts.filter(|(service, name)| !service.is_empty() && !name.is_empty()) else {
            let message = format!("{:?} is not a full resource name", self.name.value);
            return reader.fail(self.name.span, message, "an asset is named //SERVICE/RESOURCE");
        };
        let (service, name) = (service.to_owned(), name.to_owned());
        let policy = self.iam_policy.map(|policy| policy.0);
        Some(Asset { location, service, name, kind: self.asset_type, ancestors: self.ancestors, policy })
    }
}

impl Read for CheckedPolicy {
    fn read(node: &Node, reader: &mut Reader<'_>) -> Option<Self> {
        let policy = AllowPolicy::read(node, reader)?;
        let mut json = node.to_json();
        // Exports may leave the version out, even beside conditions.
        let has_conditions = policy.bindings.iter().any(|binding| binding.condition.is_some());
        if has_conditions && policy.version.is_none_or(|version| version.value < 3) {
            json["version"] = 3.into();
        }
        Some(Self(json))
    }

    fn schema() -> Value {
        AllowPolicy::schema()
    }
}
