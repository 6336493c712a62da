// The top of "What is live": the version that serves, what failed to load, the shadow, and warnings.

/** @import { Load, Status, Warning } from "./types.js" */
import { ask, show } from "./api.js";
import { byId, element, fill, link } from "./dom.js";
import { folded, pager } from "./widgets.js";
import { count, moment, place } from "./words.js";

/** @param {Status} status */
export function showHealth(status) {
  const { server } = status;
  const { shadow } = server;
  const contents = [
    count(status.bindings, "binding"),
    count(status.denyRules, "deny rule"),
    count(status.boundaries, "boundary", "boundaries"),
  ];
  const keys = server.issuers.reduce((sum, issuer) => sum + issuer.keys, 0);
  const tiles = [
    tile("Serving", element("code", server.version), `Loaded ${moment(server.loadedAt)}`),
    tile("Policy", count(status.resources, "resource"), contents.join(", ")),
    tile("Identity", count(server.issuers.length, "issuer"), count(keys, "signing key")),
    tile(
      "Under way",
      link("live", {}, count(status.pending, "pending request")),
      `${count(status.grants, "active grant")}, ${count(status.connections, "open connection")}`,
    ),
    shadow &&
      tile(
        "Shadow policy",
        link("why", { verdict: "disagreed" }, count(shadow.gains + shadow.loses, "disagreement")),
        `${count(shadow.gains, "gain")} and ${count(shadow.loses, "loss", "losses")} of access`,
      ),
  ];
  fill(
    byId("health"),
    failure("the policy", server),
    shadow && failure("the shadow policy", shadow),
    Object.entries(server.files).map(([flag, load]) => failure(`--${flag}`, load)),
    server.issuers.map(
      ({ issuer, error }) => error && trouble(`The keys of ${issuer} cannot be fetched`, error),
    ),
    element("div.tiles", tiles),
  );
}

/** @param {number} [offset] Given when turning the page, which leaves the list open. */
export function showWarnings(offset) {
  return show(byId("warnings"), async () => {
    const page = await ask("warnings", { offset: offset ?? 0 });
    if (page.total === 0) return [];
    const list = element("ul.warnings", page.items.map(warningView));
    const box = folded(element("b", count(page.total, "warning")), list, pager(page, showWarnings));
    box.classList.add("notice");
    box.toggleAttribute("open", offset !== undefined || page.total <= 2);
    return [box];
  });
}

/** @param {Warning} warning */
function warningView(warning) {
  return element(
    "li",
    element("p", element("code.place", place(warning)), " ", warning.message),
    element("p.quiet", warning.hint && `${warning.hint} `, element("code", `[${warning.code}]`)),
  );
}

/**
 * @param {string} label
 * @param {Node | string} value
 * @param {string} note
 */
function tile(label, value, note) {
  return element(
    "div.card",
    element("p.quiet", label),
    element("p.figure", value),
    element("p.quiet", note),
  );
}

/**
 * @param {string} subject
 * @param {Load} load
 */
function failure(subject, { lastError, waitingFor }) {
  if (lastError)
    return trouble(
      `The last reload of ${subject} failed, so the version before it serves`,
      lastError,
    );
  return (
    waitingFor &&
    element("p.notice", `A reload of ${subject} waits for a writer to close ${waitingFor}.`)
  );
}

/**
 * @param {string} heading
 * @param {string} text
 */
function trouble(heading, text) {
  return element("section.notice.bad", element("h2", heading), element("pre", text));
}
