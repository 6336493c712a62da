// "What is live": the resource tree, and the rules of the resource that is picked.

/** @import { TreeRow } from "./types.js" */
import { activitySections } from "./activity.js";
import { ask, show } from "./api.js";
import {
  button,
  byId,
  element,
  having,
  indented,
  link,
  markCurrent,
  onInput,
  reveal,
} from "./dom.js";
import { showWarnings } from "./health.js";
import { resourceView } from "./rules.js";
import { loadAll, personLink } from "./sections.js";
import { chips, pager, placeholder } from "./widgets.js";

const [tree, detail] = ["tree", "resource"].map(byId);
const search = /** @type {HTMLInputElement} */ (byId("resource-search"));

/** @type {Set<string>} */
const closed = new Set();
/** @type {string | null} */
let opened = null;
let treeOffset = 0;

onInput(search, () => showTree(0));

/**
 * @param {URLSearchParams} parameters
 * @param {boolean} isArriving From another view.
 */
export async function enter(parameters, isArriving) {
  opened = parameters.get("resource");
  markCurrent(tree, opened);
  await (isArriving ? refresh() : showResource());
  if (opened !== null) reveal(detail);
}

export function refresh() {
  showTree(treeOffset);
  showWarnings();
  return showResource();
}

function showResource() {
  return show(detail, async () =>
    opened === null ? overview() : resourceView(await ask("resource", { name: opened })),
  );
}

async function overview() {
  const help = "Pick a resource to see who can reach it, and its own and inherited rules.";
  const sections = activitySections({});
  await loadAll(sections);
  return [...sections.map(({ card }) => card), placeholder("Who can reach what?", help)];
}

/** @param {number} offset */
function showTree(offset) {
  treeOffset = offset;
  const isFlat = search.value.trim() !== "";
  show(tree, async () => {
    // What may be a member takes a review, which the plain tree must not wait for.
    const route = /[@:]/.test(search.value) ? "reached" : "resources";
    const page = await ask(route, { search: search.value, closed: [...closed], offset });
    const rows = element(
      "ul.rows",
      page.items.map((item) => row(item, isFlat)),
    );
    markCurrent(rows, opened);
    const person = page.principal && personLink(page.principal);
    const nothing = person ? [person, " can reach no resource."] : "No resource matches.";
    return [
      person && page.total > 0 && element("p.matches.quiet", "See how ", person, " gets access."),
      page.total > 0 ? rows : element("p.quiet", nothing),
      pager(page, showTree),
    ];
  });
}

/**
 * @param {TreeRow} resource
 * @param {boolean} isFlat Search results stand without their ancestors.
 */
function row({ name, parent, depth, children, selectors, tags }, isFlat) {
  const isBelow = !isFlat && parent && name.startsWith(`${parent}/`);
  const label = isBelow ? name.slice(parent.length + 1) : name || "Every request";
  const labels = element("span.labels", chips(selectors, 3), chips(tags, 2));
  const anchor = having(link("live", { resource: name }, element("span", label), labels), {
    "data-key": name,
  });
  return indented(
    element("li.node", !isFlat && children > 0 && toggle(name), anchor),
    isFlat ? 0 : depth,
  );
}

/** @param {string} name */
function toggle(name) {
  const flip = () => {
    if (!closed.delete(name)) closed.add(name);
    showTree(treeOffset);
  };
  return having(button(closed.has(name) ? "▸" : "▾", flip), {
    "aria-expanded": String(!closed.has(name)),
    "aria-label": `Resources below ${name}`,
    "data-key": `toggle ${name}`,
  });
}
