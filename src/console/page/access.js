// The rows of an access review, and groups that open.

/** @import { AccessRow, GroupMember, Via, When } from "./types.js" */
/** @import { Scope } from "./sections.js" */
import { ask, show } from "./api.js";
import { button, element, having } from "./dom.js";
import { personLink, resourceLink, section } from "./sections.js";
import { pager } from "./widgets.js";
import { clock, count, place, shorten, traffic } from "./words.js";

/** @type {Record<When, string>} */
const WHEN = { always: "always", conditional: "conditional", on_request: "on request" };

/** The condition of a grant's binding: its window, and the condition of its role. */
const GRANT_CONDITION =
  /^request\.time >= \S+ && request\.time < timestamp\('(.*?)'\)(?: && \((.*)\))?$/s;

/**
 * @param {string} heading
 * @param {Scope} scope
 */
export function accessSection(heading, scope) {
  const caveat = "This goes by the groups in the policy. Groups in a token can change it.";
  const doubt = "Some conditions could not be decided. Their rows are listed as conditional.";
  return section(
    heading,
    (offset) => ask("access", { ...scope, offset }),
    ({ items, isComplete }) => [
      isComplete === false && element("p.notice", doubt),
      items.length > 0 && element("ul.entries", items.map((row) => rowView(row, scope))),
      element("p.quiet", caveat),
    ],
  );
}

/** @param {string} principal A set. */
export function membersSection(principal) {
  return section(
    "Members",
    (offset) => ask("members", { principal, offset }),
    ({ items }) => [membersView(items)],
  );
}

/**
 * @param {AccessRow} row
 * @param {Scope} scope
 */
function rowView(row, { resource }) {
  const { restrictions, omitted } = row;
  const [name, inside] =
    resource === undefined ? [resourceLink(row.resource)] : openable(row.principal, resource);
  const hidden = omitted > 0 && `And ${count(omitted, "more binding")}.`;
  return element(
    "li.entry",
    element("div.subject", name),
    whenView(row.permission, row.when),
    element(
      "div.about",
      row.via.map((via) => viaView(via, row.entitlement)),
      hidden && element("p.quiet", hidden),
      restrictions.shown.map((text) => element("p.restriction", shorten(text))),
      restrictions.more > 0 && element("p.quiet", `And ${count(restrictions.more, "more rule")}.`),
    ),
    inside,
  );
}

/**
 * @param {string} permission
 * @param {When} when
 */
function whenView(permission, when) {
  const kind = having(element("span.quiet", traffic(permission)), { title: permission });
  return element("span.when", kind, " ", element(`span.remark.${when}`, WHEN[when]));
}

/**
 * @param {Via} via
 * @param {string | null} entitlement
 */
function viaView(via, entitlement) {
  const { groups, role, grant } = via;
  const [, end, own] = (grant && GRANT_CONDITION.exec(via.condition ?? "")) || [];
  const condition = end ? own : via.condition;
  const chain = groups.shown.flatMap((group, index) => [
    index ? " › " : " through ",
    personLink(group),
  ]);
  const source = element(
    "p.quiet",
    role,
    entitlement && ` by asking for “${entitlement}”`,
    grant && ` by the grant ${grant}`,
    end && `, which ends ${clock(end)}`,
    chain,
    groups.more > 0 && ` › ${count(groups.more, "more group")}`,
    !grant && [" · ", element("code.place", place(via))],
  );
  const proviso = condition && element("p", "if ", element("code", condition.trim()));
  return element("div", source, proviso);
}

/**
 * A member's name. A group's comes with a button, and with the box that the button opens.
 * @param {string} principal
 * @param {string} [resource] Where to show each member's access.
 */
function openable(principal, resource) {
  if (!/^(group|principalSet):/.test(principal)) return [personLink(principal)];
  const inside = element("div.inside");
  /** @param {number} offset */
  const turnTo = (offset) =>
    show(inside, async () => {
      const page = await ask("members", { principal, resource, offset });
      return [membersView(page.items, resource), pager(page, turnTo)];
    });
  /** @param {boolean} isOpen */
  function setOpen(isOpen) {
    inside.hidden = !isOpen;
    toggle.textContent = isOpen ? "▾" : "▸";
    toggle.ariaExpanded = String(isOpen);
    if (isOpen) turnTo(0);
  }
  const toggle = button("", () => setOpen(toggle.ariaExpanded !== "true"));
  toggle.ariaLabel = `Members of ${principal}`;
  setOpen(false);
  return [element("span.openable", toggle, personLink(principal)), inside];
}

/**
 * @param {GroupMember[]} members
 * @param {string} [resource]
 */
function membersView(members, resource) {
  if (members.length === 0)
    return element("p.quiet", "The policy lists nobody here. A caller's token can put them in it.");
  const rows = members.map(({ name, access }) => {
    const [subject, inside] = openable(name, resource);
    const own = access.length
      ? access.map(([permission, when]) => whenView(permission, when))
      : element("span.remark.false", "no access");
    return element(
      "li.entry",
      element("div.subject", subject),
      resource !== undefined && element("span.when", own),
      inside,
    );
  });
  return element("ul.entries.members", rows);
}
