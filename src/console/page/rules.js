// One resource: who can reach it, what is under way on it, and every rule that bears on it.

/** @import { Excerpt, Resource, Rule } from "./types.js" */
/** @import { Facts } from "./widgets.js" */
import { accessSection } from "./access.js";
import { activitySections, entitlementsSection } from "./activity.js";
import { ask } from "./api.js";
import { element } from "./dom.js";
import { loadAll, resourceLink, section } from "./sections.js";
import { chips, facts, searchBox } from "./widgets.js";
import { place } from "./words.js";

const KINDS = { bindings: "Allow bindings", denyRules: "Deny rules", boundaries: "Boundaries" };

/** It outlives the view, so that one person can be followed from resource to resource. */
let sought = "";

/** @param {Resource} resource */
export async function resourceView(resource) {
  const { name, parent } = resource;
  const scope = { resource: name, search: sought };
  const access = accessSection("Who can reach it", scope);
  const rules = Object.entries(KINDS).map(([kind, heading]) =>
    section(
      heading,
      (offset) => ask("rules", { ...scope, kind, offset }),
      ({ items }) => items.map(ruleView),
    ),
  );
  const quick = [...activitySections(scope), entitlementsSection(scope), ...rules];
  const filter = searchBox("Filter by text, or by a person's address", sought, (text) => {
    sought = scope.search = text;
    loadAll([access, ...quick]);
  });
  // A review may take a second, and the rest does not wait for it.
  access.turnTo(0);
  await loadAll(quick);
  const heading = element(
    "div.heading",
    element("h2", name || "Every request"),
    element("code.place", place(resource)),
  );
  const summary = element(
    "section.card.stack",
    heading,
    facts([["Parent", parent && resourceLink(parent)], ...listed(resource.facts)]),
    filter,
  );
  return [summary, ...[access, ...quick].map(({ card }) => card)];
}

/** @param {Rule} rule */
function ruleView(rule) {
  const { title, expression, inheritedFrom, remark } = rule;
  const heading = element(
    "h4",
    title ?? (expression ? "Untitled" : "Always"),
    remark && element("span.remark", remark),
  );
  return element(
    "article.rule",
    element("header", heading, element("code.place", place(rule))),
    facts([
      ...listed(rule.facts),
      ["When", expression && element("code.expression", expression)],
      ["Inherited from", inheritedFrom && resourceLink(inheritedFrom)],
    ]),
  );
}

/**
 * @param {[string, Excerpt][]} rows
 * @returns {Facts}
 */
function listed(rows) {
  return rows.map(([label, excerpt]) => [label, chips(excerpt)]);
}
