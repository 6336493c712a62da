// "People": everyone whom the policy names, and what one of them can reach.

/** @import { Person } from "./types.js" */
/** @import { Scope } from "./sections.js" */
import { accessSection, membersSection } from "./access.js";
import { activitySections, entitlementsSection, grantsSection } from "./activity.js";
import { ask, show } from "./api.js";
import { byId, element, having, markCurrent, onInput, onSubmit, reveal } from "./dom.js";
import { loadAll, personHash, personLink } from "./sections.js";
import { facts, pager, placeholder, searchBox } from "./widgets.js";
import { bareName, count, commaList } from "./words.js";

const [finder, list, detail] = ["person-finder", "persons", "person"].map(byId);
const search = /** @type {HTMLInputElement} */ (byId("person-search"));

/** @type {string | null} */
let opened = null;
/** @type {string[]} The groups that the person's token is taken to claim. */
let groups = [];
let listOffset = 0;

onInput(search, () => showList(0));
onSubmit(finder, () => search.value.trim() && (location.hash = personHash(search.value)));

/**
 * @param {URLSearchParams} parameters
 * @param {boolean} isArriving From another view.
 */
export async function enter(parameters, isArriving) {
  opened = parameters.get("principal");
  groups = parameters.getAll("group");
  markCurrent(list, opened);
  await (isArriving ? refresh() : showPerson());
  if (opened !== null) reveal(detail);
}

export function refresh() {
  showList(listOffset);
  return showPerson();
}

/** @param {number} offset */
function showList(offset) {
  listOffset = offset;
  show(list, async () => {
    const page = await ask("people", { search: search.value, offset });
    const rows = element("ul.rows", page.items.map(row));
    markCurrent(rows, opened);
    const nothing = "The policy names nobody like that. Type a whole address to look up anyone.";
    return [page.total > 0 ? rows : element("p.quiet", nothing), pager(page, showList)];
  });
}

/** @param {string} principal */
function row(principal) {
  return element("li", having(personLink(principal), { "data-key": principal }));
}

function showPerson() {
  const help = "Pick a person, an account or a group, or type any address.";
  return show(detail, async () =>
    opened === null
      ? [placeholder("What can this person reach?", help)]
      : personView(await ask("person", { principal: opened, groups })),
  );
}

/** @param {Person} person */
async function personView({ name, isSet, isSuspended, memberOf }) {
  /** @type {Scope} */
  const scope = { principal: name, groups, search: "" };
  const access = accessSection("Can reach", scope);
  const slow = [access, ...(/^(group|principalSet):/.test(name) ? [membersSection(name)] : [])];
  const quick = [
    ...activitySections(scope),
    entitlementsSection(scope),
    grantsSection("finished", scope),
  ];
  const filter = searchBox("Filter by resource", "", (text) => {
    scope.search = text;
    loadAll([access, ...quick]);
  });
  loadAll(slow);
  await loadAll(quick);
  const sets = memberOf.shown.flatMap((set, index) => [index > 0 && ", ", personLink(set)]);
  const summary = element(
    "section.card.stack",
    element("h2", bareName(name)),
    isSuspended && element("p.notice.bad", "Suspended: every request is refused."),
    facts([["Member of", [...sets, memberOf.more > 0 && ` and ${count(memberOf.more, "other")}`]]]),
    element("div.pair", filter, !isSet && groupsForm(name)),
  );
  return [summary, ...[...slow, ...quick].map(({ card }) => card)];
}

/** @param {string} principal */
function groupsForm(principal) {
  const input = document.createElement("input");
  having(input, { value: groups.join(", "), spellcheck: "false", "data-key": "groups" });
  const form = element(
    "form.inline",
    element("label", "Groups in their token", input),
    element("button", "Apply"),
  );
  onSubmit(form, () => (location.hash = personHash(principal, commaList(input.value))));
  return form;
}
