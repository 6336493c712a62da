// Entitlements, their requests and grants, and the connections that this replica watches.

/** @import { Connection, Entitlement, Grant } from "./types.js" */
/** @import { Scope } from "./sections.js" */
import { ask } from "./api.js";
import { button, element, having, link } from "./dom.js";
import { personLink, resourceLink, section } from "./sections.js";
import { chips, facts } from "./widgets.js";
import { bareName, clock, duration, moment, place } from "./words.js";

const STAGES = { pending: "Pending requests", active: "Active grants", finished: "Past grants" };

/** @type {Record<Grant["state"], string>} */
const ENDS = {
  PENDING: "Lapses",
  EXPIRED: "Lapsed",
  ACTIVE: "Ends",
  ENDED: "Ended",
  DENIED: "Denied",
  REVOKED: "Revoked",
};

/**
 * What is under way: pending requests, active grants and open connections.
 * @param {Scope} scope
 */
export function activitySections(scope) {
  const refresh = () => {
    connections.turnTo(0);
  };
  const connections = section(
    "Open connections on this replica",
    (offset) => ask("connections", { ...scope, offset }),
    ({ items }) => [items.length > 0 && element("ul.entries", items.map(connectionView))],
    () => having(button("Refresh", refresh), { "data-key": "refresh" }),
  );
  return [grantsSection("pending", scope), grantsSection("active", scope), connections];
}

/**
 * @param {keyof typeof STAGES} stage
 * @param {Scope} scope
 */
export function grantsSection(stage, scope) {
  return section(
    STAGES[stage],
    (offset) => ask(stage, { ...scope, offset }),
    ({ items }) => items.map(grantView),
  );
}

/** @param {Scope} scope */
export function entitlementsSection(scope) {
  return section(
    "Entitlements",
    (offset) => ask("entitlements", { ...scope, offset }),
    ({ items }) => items.map(entitlementView),
  );
}

/** @param {Entitlement} entitlement */
function entitlementView(entitlement) {
  const { name, isEligible, approves, approvers } = entitlement;
  const heading = element(
    "h4",
    name,
    isEligible && element("span.remark", "eligible"),
    approves && element("span.remark", "approver"),
  );
  return element(
    "article.rule",
    element("header", heading, element("code.place", place(entitlement))),
    facts([
      ["Gives", chips(entitlement.roles)],
      ["On", resourceLink(entitlement.resource)],
      ["For up to", duration(entitlement.maxSeconds)],
      ["Eligible", chips(entitlement.eligible)],
      ["Approvers", approvers.shown.length ? chips(approvers) : "None: it is granted at once"],
    ]),
  );
}

/** @param {Grant} grant */
function grantView(grant) {
  const { approver, closedBy } = grant;
  const heading = element("h4", personLink(grant.requester), ` · ${grant.entitlement}`);
  return element(
    "article.rule",
    element("header", heading, element("code.place", grant.id)),
    facts([
      ["On", resourceLink(grant.resource)],
      ["Asked", `${moment(grant.requestTime)}, for ${duration(grant.durationSeconds)}`],
      ["Justification", grant.justification],
      ["Approved by", approver && personLink(approver)],
      [ENDS[grant.state], [moment(grant.endTime), closedBy && `, by ${bareName(closedBy)}`]],
      ["Reason", grant.reason],
    ]),
  );
}

/** @param {Connection} connection */
function connectionView({ requestId, principal, resource, target, isTunnel, opened }) {
  return element(
    "li.entry",
    element("div.subject", principal ? personLink(principal) : "anonymous"),
    element("span.when.quiet", `opened ${clock(opened)}`),
    element(
      "div.about",
      element("p", `${isTunnel ? "Tunnel" : "WebSocket"} to ${target}`),
      element(
        "p.quiet",
        resource !== null && [resourceLink(resource), " · "],
        link("why", { id: requestId }, "Why was it allowed?"),
      ),
    ),
  );
}
