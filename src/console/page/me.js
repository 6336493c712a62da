// A person's own page: keeps its lists up to date, and sends their changes.

/** @import { Change, List, Overview, Place } from "./me-types.js" */
import { post, Refusal } from "./api.js";
import { anchor, announce, byId, element, fill, having } from "./dom.js";
import { held, isOpen, offer, place, request } from "./me-items.js";
import { bareName, count, sentence } from "./words.js";

const POLL_MILLISECONDS = 3000;

/** @type {Record<string, string>} */
const DONE = { request: "Requested.", approve: "Approved.", deny: "Denied.", revoke: "Revoked." };

/** What the link that led here is about. */
const chosen = new URLSearchParams(location.search);

/** What each item on the page was made from. @type {WeakMap<Element, string>} */
const sources = new WeakMap();

let latestRefresh = 0;
let hasActed = false;
/** The person and their active grants, when what they can reach was last asked. */
let reachAskedFor = "";

/** @type {NonNullable<Change>} */
async function change(action, body) {
  await post(`me/${action}`, body);
  hasActed = true;
  await refresh();
  announce(DONE[action]);
  if (action === "request") byId("own").focus();
}

async function refresh() {
  const own = ++latestRefresh;
  try {
    /** @type {Overview} */
    const overview = await post("me/overview");
    if (own !== latestRefresh) return;
    fill(byId("alarm"));
    show(overview);
    showReach(overview);
  } catch (error) {
    if (own !== latestRefresh || !(error instanceof Error)) return;
    const isRefused = error instanceof Refusal;
    const back = new URLSearchParams({ rd: location.pathname + location.search });
    const signIn = anchor("Sign in again", `_iamgate/sign-in?${back}`);
    if (byId("alarm").firstChild?.textContent !== sentence(error.message)) {
      fill(byId("alarm"), sentence(error.message), isRefused && [" ", signIn]);
    }
    if (isRefused) byId("sections").hidden = true;
  }
}

/** @param {Overview} overview */
function show(overview) {
  const { principal, entitlements, own, waiting, approved } = overview;
  const write = overview.canWrite ? change : null;
  const asked = own.items.filter(isOpen).map((grant) => grant.entitlement);
  const offered = entitlements.items.filter(({ name }) => !asked.includes(name));
  const [name, id] = [chosen.get("entitlement"), chosen.get("grant")];

  update(byId("account"), [principal], () =>
    element("span", bareName(principal), anchor("Sign out", "_iamgate/sign-out")),
  );
  update(byId("notices"), notices(overview), ([tone, text]) => element(`p.notice${tone}`, text));
  showList("waiting", waiting, (it) => marked(request(it, write), it.id === id));
  showList("own", own, (it) => marked(held(it, write, true), isOpen(it) && it.entitlement === name));
  showList("approved", approved, (it) => held(it, write, false));
  showList(
    "entitlements",
    { ...entitlements, items: offered },
    (it) => marked(offer(it, write), it.name === name),
    !entitlements.items.length && "There is nothing that you can request.",
  );

  if (!byId("sections").hidden) return;
  byId("sections").hidden = false;
  const current = document.querySelector("li[aria-current]");
  current?.scrollIntoView({ block: "center" });
  current?.querySelector("input")?.focus();
}

/** @param {Overview} overview */
async function showReach({ principal, own }) {
  const active = own.items.filter((grant) => grant.state === "ACTIVE");
  const key = [principal, ...active.map((grant) => grant.id)].join();
  if (key === reachAskedFor) return;
  reachAskedFor = key;
  /** @type {List<Place> | null} */
  const places = await post("me/reach").catch(() => null);
  if (key !== reachAskedFor) return;
  const instead = places ? "Nothing at the moment." : "This did not load. Reload to try again.";
  showList("reach", places ?? { items: [], complete: true }, place, instead);
}

/**
 * Each notice's tone and text.
 * @param {Overview} overview
 */
function notices({ canWrite, hiddenRequests, entitlements, own, waiting, approved }) {
  const [name, id] = [chosen.get("entitlement"), chosen.get("grant")];
  const found = [];
  if (!canWrite) {
    found.push(["", "You cannot request, approve or revoke here: this server runs without --api."]);
  }
  if (hiddenRequests) {
    const text =
      `This page cannot show ${count(hiddenRequests.count, "request")} that you could approve. ` +
      `That takes a token for the audience ${hiddenRequests.audiences.join(" or ")}: ` +
      "use “iamgate grant list” with one, or have this site's client id added to the entitlement's audiences.";
    found.push(["", text]);
  }
  // Anyone can write a link, so its words are never shown.
  if (own.items.some((grant) => grant.entitlement === name && grant.state === "ACTIVE")) {
    found.push([".true", "You have the access now. Go back to where you were refused, and try again."]);
  } else if (name && entitlements.complete && !entitlements.items.some((it) => it.name === name)) {
    found.push(["", "With this account, you cannot request what the link is for."]);
  }
  const known = [...waiting.items, ...approved.items, ...own.items];
  if (id && !hasActed && waiting.complete && !known.some((grant) => grant.id === id)) {
    found.push(["", "The request in the link is no longer open, or is not yours to approve."]);
  }
  return found;
}

/**
 * @template Item
 * @param {string} id A section, which is hidden when it is empty unless there is a text for that.
 * @param {List<Item>} list
 * @param {(item: Item) => HTMLElement} render
 * @param {string | false} ifEmpty
 */
function showList(id, { items, complete }, render, ifEmpty = false) {
  const remark = complete ? !items.length && ifEmpty : "There is more than this page can show.";
  const rows = remark ? [...items, remark] : items;
  byId(id).hidden = !rows.length;
  update(/** @type {HTMLElement} */ (byId(id).lastElementChild), rows, (row) =>
    typeof row === "string" ? element("li.quiet", row) : render(row),
  );
}

/**
 * Leaves the children in place whose data is as it was, so that typing and focus survive.
 * @template Item
 * @param {HTMLElement} parent
 * @param {Item[]} items
 * @param {(item: Item) => HTMLElement} render
 */
function update(parent, items, render) {
  const texts = items.map((item) => JSON.stringify(item));
  for (const child of [...parent.children]) {
    if (!texts.includes(sources.get(child) ?? "")) child.remove();
  }
  texts.forEach((text, position) => {
    const present = parent.children[position];
    if (present && sources.get(present) === text) return;
    const made = render(items[position]);
    sources.set(made, text);
    parent.insertBefore(made, present ?? null);
  });
  while (parent.children.length > items.length) parent.lastElementChild?.remove();
}

/**
 * @param {HTMLElement} item
 * @param {boolean} isChosen
 */
function marked(item, isChosen) {
  return isChosen ? having(item, { "aria-current": "true" }) : item;
}

byId("reach").hidden = true;
window.setInterval(() => !document.hidden && refresh(), POLL_MILLISECONDS);
refresh();
