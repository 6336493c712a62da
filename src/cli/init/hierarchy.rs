//! From assets to the `resources:` of `iamgate.yaml`, with a file for each allow policy.

use std::collections::{BTreeMap, BTreeSet};

use foldhash::{HashMap, HashSet};
use serde_json::Value;

use super::assets::Asset;
use super::draft::Draft;
use crate::engine::select::name_and_prefixes;
use crate::policy::printable;
use crate::request::permission::IAP_SERVICE;

const RESOURCE_MANAGER: &str = "cloudresourcemanager.googleapis.com";
const MAX_FILE_STEM_BYTES: usize = 100;

#[derive(Default)]
struct Hierarchy {
    resources: BTreeMap<String, Resource>,
    /// Each project's number, by its id. Both are written `projects/…`.
    project_numbers: HashMap<String, String>,
}

#[derive(Default)]
struct Resource {
    parent: Option<String>,
    aliases: BTreeSet<String>,
    /// Absent for a folder, say, that the export names only as an ancestor.
    asset: Option<Asset>,
}

/// Adds the policies to the draft, and gives the items of `resources:`.
pub(super) fn resources(mut assets: Vec<Asset>, draft: &mut Draft) -> Result<String, String> {
    let mut hierarchy = Hierarchy::default();
    assets.iter().try_for_each(|asset| hierarchy.add_ancestors(asset)).map_err(|error| printable(&error))?;
    // The order of an export's lines is arbitrary, and must not settle who keeps a contested name.
    assets.sort_by(|one, other| {
        (one.service != IAP_SERVICE, &one.service).cmp(&(other.service != IAP_SERVICE, &other.service))
    });
    assets.into_iter().try_for_each(|asset| hierarchy.add(asset)).map_err(|error| printable(&error))?;
    hierarchy.add_aliases();
    hierarchy.nest();
    Ok(hierarchy.write(draft))
}

impl Hierarchy {
    fn add_ancestors(&mut self, asset: &Asset) -> Result<(), String> {
        for (index, name) in asset.ancestors.iter().enumerate() {
            if !is_container(name) {
                return Err(format!("{}: the ancestor {name:?} is no project, folder or organization", asset.location));
            }
            let known = &mut self.resources.entry(name.clone()).or_default().parent;
            if let Some(parent) = asset.ancestors.get(index + 1)
                && let Some(other) = known.replace(parent.clone()).filter(|other| other != parent)
            {
                return Err(format!(
                    "{}: {name} is under {parent} here, but under {other} earlier; export again",
                    asset.location
                ));
            }
        }
        let number = asset.ancestors.first().filter(|nearest| nearest.starts_with("projects/"));
        if let Some((id, number)) = project_of(&asset.name).zip(number)
            && !id.trim_start_matches("projects/").bytes().all(|byte| byte.is_ascii_digit() || b"_-".contains(&byte))
        {
            self.project_numbers.entry(id.to_owned()).or_insert_with(|| number.clone());
        }
        Ok(())
    }

    fn add(&mut self, asset: Asset) -> Result<(), String> {
        let is_node = asset.service == RESOURCE_MANAGER && is_container(&asset.name);
        let mut name = match asset.service.as_str() {
            _ if is_node => self.by_number(&asset.name),
            // What conditions on a bucket read as its name.
            "storage.googleapis.com" if !asset.name.contains('/') => format!("projects/_/buckets/{}", asset.name),
            _ => asset.name.clone(),
        };
        let holder = self.resources.get(&name).and_then(|resource| resource.asset.as_ref());
        if !is_node && (is_container(&name) || holder.is_some_and(|holder| holder.service != asset.service)) {
            name = format!("{}/{name}", asset.service);
        }
        let parent = asset.ancestors.iter().find(|ancestor| **ancestor != name).cloned();
        let resource = self.resources.entry(name.clone()).or_default();
        if let Some(earlier) = resource.asset.as_ref().filter(|earlier| earlier.policy.is_some()) {
            if asset.policy.is_none() || asset.policy == earlier.policy {
                return Ok(());
            }
            return Err(format!("{}: {name} has another policy at {}; export again", asset.location, earlier.location));
        }
        resource.parent = resource.parent.take().or(parent);
        resource.asset = Some(asset);
        Ok(())
    }

    /// Adds aliases so that a project, and its IAP resources, can be named by its number or its id.
    fn add_aliases(&mut self) {
        let mut other_names = HashMap::default();
        for (id, number) in self.project_numbers.iter().collect::<BTreeMap<_, _>>() {
            other_names.extend([(id.as_str(), number), (number.as_str(), id)]);
        }
        let projects = self.project_numbers.iter().map(|(id, number)| (number.clone(), id.clone()));
        let iap_resources = self.resources.iter().filter(|(_, resource)| resource.is_iap()).filter_map(|(name, _)| {
            let project = project_of(name)?;
            Some((name.clone(), name.replacen(project, other_names.get(project)?, 1)))
        });
        for (name, alias) in projects.chain(iap_resources).collect::<Vec<_>>() {
            if !self.resources.contains_key(&alias) {
                self.resources.entry(name).or_default().aliases.insert(alias);
            }
        }
    }

    /// Sets parents by name prefix. `ancestors` stops at the project, yet a grant on `iap_web` flows down to services.
    fn nest(&mut self) {
        let service = |resource: &Resource| resource.asset.as_ref().map(|asset| asset.service.clone());
        let by_name: HashMap<_, _> = self.resources.keys().map(|name| (self.by_number(name), name)).collect();
        let mut moves = Vec::new();
        for (name, resource) in &self.resources {
            let numbered = self.by_number(name);
            let mut above = name_and_prefixes(&numbered).skip(1).filter_map(|prefix| by_name.get(prefix));
            let is_parent = |name: &&&String| {
                let other = &self.resources[**name];
                resource.parent.is_none() || (service(other) == service(resource) && other.parent == resource.parent)
            };
            moves.extend(above.find(is_parent).map(|parent| (name.clone(), (*parent).clone())));
        }
        for (name, parent) in moves {
            self.resources.entry(name).or_default().parent = Some(parent);
        }
    }

    fn by_number(&self, name: &str) -> String {
        let known = project_of(name).and_then(|id| Some((id, self.project_numbers.get(id)?)));
        known.map_or_else(|| name.to_owned(), |(id, number)| name.replacen(id, number, 1))
    }

    fn write(&self, draft: &mut Draft) -> String {
        let mut text = String::new();
        let mut files = HashSet::default();
        let mut roots = 0;
        let mut in_order: Vec<_> = self.resources.iter().collect();
        in_order.sort_by_key(|(name, _)| (!name.starts_with("organizations/"), !is_container(name)));
        for (name, resource) in in_order {
            let mut lines = vec![format!("name: {}", scalar(name))];
            lines.extend(resource.parent.as_deref().map(|parent| format!("parent: {}", scalar(parent))));
            if !resource.aliases.is_empty() {
                let aliases: Vec<_> = resource.aliases.iter().map(|alias| scalar(alias)).collect();
                lines.push(format!("aliases: [{}]", aliases.join(", ")));
            }
            roots += usize::from(resource.parent.is_none());
            if roots > 1 && resource.parent.is_none() {
                lines.push("x-iamgate-allow: [second-root] # the export gives it no ancestor".to_owned());
            }
            if let Some(asset) = &resource.asset {
                lines.extend(description(name, asset));
                if let Some(policy) = &asset.policy {
                    let file = file_name(name, &mut files);
                    draft.add_from(format!("{}: {name}", asset.location), &file, format!("{policy:#}\n"));
                    lines.push(format!("allowPolicy: {file}"));
                }
            }
            text += &format!("  - {}\n", lines.join("\n    "));
        }
        text
    }
}

impl Resource {
    fn is_iap(&self) -> bool {
        self.asset.as_ref().is_some_and(|asset| asset.service == IAP_SERVICE)
    }
}

/// The extra YAML lines for an asset. Hosts are left to the user: a guess could open access.
fn description(name: &str, asset: &Asset) -> Vec<String> {
    match asset.service.as_str() {
        IAP_SERVICE if name.contains("/services/") => vec!["# hosts: [app.example.com]".to_owned()],
        IAP_SERVICE if name.contains("/instances/") || name.contains("/destGroups/") => {
            vec!["# destinations: [10.0.0.5]".to_owned()]
        }
        IAP_SERVICE | RESOURCE_MANAGER => Vec::new(),
        service => {
            let kind = asset.kind.as_deref().map(|kind| format!("type: {}", scalar(kind)));
            kind.into_iter().chain([format!("service: {}", scalar(service))]).collect()
        }
    }
}

fn is_container(name: &str) -> bool {
    matches!(name.split('/').collect::<Vec<_>>()[..], ["projects" | "folders" | "organizations", id] if !id.is_empty())
}

fn project_of(name: &str) -> Option<&str> {
    name_and_prefixes(name).find(|prefix| prefix.starts_with("projects/") && is_container(prefix))
}

/// A policy file's name: short, unique even where case is folded, and unable to leave the directory.
fn file_name(resource: &str, taken: &mut HashSet<String>) -> String {
    let words: Vec<_> = resource.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty()).collect();
    let whole = words.join("-").to_ascii_lowercase();
    let stem = whole[whole.len().saturating_sub(MAX_FILE_STEM_BYTES)..].trim_start_matches('-');
    let mut name = format!("policies/{stem}.json");
    if stem.is_empty() || taken.contains(&name) {
        // No stem has an underscore.
        name = format!("policies/{stem}_{}.json", taken.len());
    }
    taken.insert(name.clone());
    name
}

/// YAML for this text, in quotes unless it plainly needs none.
fn scalar(text: &str) -> String {
    let is_plain = text.starts_with(|first: char| first.is_ascii_alphabetic())
        && text.contains(['/', '.'])
        && text.chars().all(|character| character.is_ascii_alphanumeric() || "/._-".contains(character));
    if is_plain { text.to_owned() } else { Value::from(text).to_string() }
}
