// One resource, with every rule that bears on it.

/** @import { Excerpt, Resource, Rule } from "./types.js" */
/** @import { Facts } from "./widgets.js" */
import { ask, show } from "./api.js";
import { element, having, link, onInput } from "./dom.js";
import { chips, facts, pager } from "./widgets.js";
import { moment, place } from "./words.js";

const KINDS = {
  grants: "Active grants",
  bindings: "Allow bindings",
  denyRules: "Deny rules",
  boundaries: "Boundaries",
};

/** It outlives the view, so that one person can be followed from resource to resource. */
let sought = "";

/** @param {Resource} resource */
export async function resourceView(resource) {
  const { name, parent } = resource;
  const search = document.createElement("input");
  having(search, { type: "search", spellcheck: "false", value: sought, "data-key": "rule search" });
  const sections = Object.entries(KINDS).map(([kind, heading]) => {
    const section = having(element("section.card.stack"), { "aria-label": heading });
    /** @type {(offset: number) => Promise<void>} */
    const turnTo = (offset) =>
      show(section, async () => {
        const page = await ask("rules", { resource: name, kind, search: sought, offset });
        const total = element("span.quiet", page.total ? page.total.toLocaleString("en") : "none");
        return [
          element("h3", `${heading} `, total),
          ...page.items.map(ruleView),
          pager(page, turnTo),
        ];
      });
    return { section, turnTo };
  });
  const showAll = () => Promise.all(sections.map(({ turnTo }) => turnTo(0)));
  onInput(search, () => {
    sought = search.value;
    showAll();
  });
  await showAll();
  const heading = element(
    "div.heading",
    element("h2", name || "Every request"),
    element("code.place", place(resource)),
  );
  const summary = element(
    "section.card.stack",
    heading,
    facts([
      ["Parent", parent && link("live", { resource: parent }, parent)],
      ...listed(resource.facts),
    ]),
    element("label", "Filter its rules by text, or by a person's address", search),
  );
  return [summary, ...sections.map(({ section }) => section)];
}

/** @param {Rule} rule */
function ruleView(rule) {
  const { title, expression, inheritedFrom, remark, grant } = rule;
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
      ["Ends", grant && moment(grant.endTime)],
      ["Justification", grant?.justification],
      ["When", expression && element("code.expression", expression)],
      ["Inherited from", inheritedFrom && link("live", { resource: inheritedFrom }, inheritedFrom)],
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
