//! IAM's rules at their plainest. It shares no code with the engine and has no index.

use super::organization::{Boundary, CUSTOM_ROLE, DenyRule, Formula, GROUPS, Organization, Resource, TestRequest};
use crate::engine::Reason;

pub(super) fn decide(organization: &Organization, request: &TestRequest) -> Reason {
    let evaluator = Evaluator { organization, request, lineage: lineage(organization, request.resource) };
    let paths = request.web.map_or(vec![None], |(_, as_sent, normal)| vec![Some(as_sent), Some(normal)]);
    let enforced: Vec<_> = organization.boundaries.iter().filter(|boundary| evaluator.is_under(boundary)).collect();
    let admits =
        |boundary: &&Boundary| evaluator.lineage.iter().any(|resource| boundary.admitted.contains(&resource.name));
    if !enforced.is_empty() && !enforced.iter().any(admits) {
        Reason::OutsideBoundary
    } else if paths.iter().any(|path| {
        evaluator.lineage.iter().flat_map(|resource| &resource.deny_rules).any(|rule| evaluator.denies(rule, *path))
    }) {
        Reason::DeniedByRule
    } else if paths.iter().all(|path| evaluator.grants(*path)) {
        Reason::Granted
    } else {
        Reason::NoBinding
    }
}

fn lineage<'a>(organization: &'a Organization, name: &str) -> Vec<&'a Resource> {
    let resource = organization.resources.iter().find(|resource| resource.name == name).unwrap();
    [vec![resource], resource.parent.map(|parent| lineage(organization, parent)).unwrap_or_default()].concat()
}

fn decoded(path: &str) -> String {
    let escapes = [("%61", "a"), ("%2F", "/"), ("%3a", ":"), ("%3A", ":")];
    escapes.iter().fold(path.to_owned(), |path, (escape, decoded_text)| path.replace(escape, decoded_text))
}

struct Evaluator<'a> {
    organization: &'a Organization,
    request: &'a TestRequest,
    lineage: Vec<&'a Resource>,
}

impl Evaluator<'_> {
    fn is_under(&self, boundary: &Boundary) -> bool {
        let (home, is_service_account) = match self.request.principal.and_then(|principal| principal.split_once('@')) {
            Some((_, "example.com")) => ("organizations/1", false),
            Some((_, "red.iam.gserviceaccount.com")) => ("projects/red", true),
            Some((_, "blue.iam.gserviceaccount.com")) => ("projects/blue", true),
            _ => return false,
        };
        let is_in_set = lineage(self.organization, home).iter().any(|resource| resource.name == boundary.target);
        is_in_set && (is_service_account || !boundary.only_service_accounts)
    }

    fn denies(&self, rule: &DenyRule, path: Option<&str>) -> bool {
        let groups_unknown = self.request.groups_unknown && self.request.principal.is_some();
        rule.denied.iter().any(|member| self.is(member, GROUPS.len()) || (groups_unknown && GROUPS.contains(member)))
            && !rule.excepted.iter().any(|member| self.is(member, GROUPS.len()))
            && self.asks_for(rule.permission)
            && !rule.excepted_permission.is_some_and(|pattern| self.asks_for(pattern))
            && rule.condition.as_ref().is_none_or(|condition| self.value(condition, path, true) != Some(false))
    }

    fn grants(&self, path: Option<&str>) -> bool {
        self.lineage.iter().flat_map(|resource| &resource.bindings).any(|binding| {
            let role_has_permission = match self.permission()[1] {
                "objects" => binding.role == CUSTOM_ROLE,
                "webServiceVersions" => [CUSTOM_ROLE, "roles/iap.httpsResourceAccessor"].contains(&binding.role),
                _ => binding.role == "roles/iap.tunnelResourceAccessor",
            };
            role_has_permission
                && binding.members.iter().any(|member| self.is(member, GROUPS.len()))
                && binding.condition.as_ref().is_none_or(|condition| self.value(condition, path, false) == Some(true))
        })
    }

    fn permission(&self) -> [&str; 3] {
        match (self.request.reads_object, self.request.web) {
            (true, _) => ["storage.googleapis.com", "objects", "get"],
            (false, Some(_)) => ["iap.googleapis.com", "webServiceVersions", "accessViaIAP"],
            (false, None) => ["iap.googleapis.com", "tunnelInstances", "accessViaIAP"],
        }
    }

    fn asks_for(&self, pattern: &str) -> bool {
        let [service, kind, verb] = self.permission();
        [(kind, verb), ("*", verb), (kind, "*"), ("*", "*")]
            .iter()
            .any(|(kind, verb)| pattern == format!("{service}/{kind}.{verb}"))
    }

    /// Whether the caller is this member. Groups may form cycles, so the search takes at most `steps` steps.
    fn is(&self, member: &str, steps: usize) -> bool {
        let Some(principal) = self.request.principal else { return member == "allUsers" };
        if let Some(index) = GROUPS.iter().position(|group| *group == member) {
            let is_claimed = !self.request.groups_unknown && self.request.claimed_groups.contains(&member);
            return is_claimed
                || (steps > 0 && self.organization.groups[index].iter().any(|inner| self.is(inner, steps - 1)));
        }
        ["allUsers", "allAuthenticatedUsers", principal].contains(&member)
            || (member == "domain:example.com" && principal.ends_with("@example.com"))
    }

    /// Evaluates a formula; `None` is CEL's error. `restricts` means that true counts against the caller.
    fn value(&self, formula: &Formula, path: Option<&str>, restricts: bool) -> Option<bool> {
        let (host, destination) = (self.request.web.map(|web| web.0), self.request.destination);
        let joined = |parts: &[Formula], deciding: bool| {
            let values: Vec<_> = parts.iter().map(|part| self.value(part, path, restricts)).collect();
            if values.contains(&Some(deciding)) {
                Some(deciding)
            } else {
                (!values.contains(&None)).then_some(!deciding)
            }
        };
        Some(match formula {
            Formula::HostIs(wanted) => host? == *wanted,
            Formula::HostEnds(suffix) => host?.ends_with(suffix),
            Formula::PathIn(paths) => paths.contains(&path?),
            Formula::PathIsNot(other) => path? != *other,
            Formula::PathStarts("/a/:") if restricts => decoded(path?).starts_with("/a/:"),
            Formula::PathStarts("/a%2F") if restricts => path?.replace("%2F", "/").starts_with("/a/"),
            Formula::PathStarts("/a%2F") => self.request.web?.1.starts_with("/a%2F"),
            Formula::PathStarts(prefix) => path?.starts_with(prefix),
            Formula::PathContains(part) => path?.contains(part) || (restricts && decoded(path?).contains(part)),
            Formula::PortAtLeast(least) => destination?.1 >= *least,
            Formula::PortBelow(bound) => destination?.1 < *bound,
            Formula::PortIs(port) => destination?.1 == *port,
            Formula::Network(octet) => destination?.0 == *octet,
            Formula::HourBelow(hour) => self.request.hour < *hour,
            Formula::Environment(wanted) => {
                self.lineage.iter().find_map(|resource| resource.environment) == Some(wanted)
            }
            Formula::InOffice => self.request.in_office?,
            Formula::Not(inner) => !self.value(inner, path, !restricts)?,
            Formula::All(parts) => joined(parts, false)?,
            Formula::Any(parts) => joined(parts, true)?,
        })
    }
}
