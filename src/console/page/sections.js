// A card that holds one paged list, and the links that such lists share.

/** @import { Child } from "./dom.js" */
/** @import { Page } from "./types.js" */
import { show } from "./api.js";
import { anchor, element, having, link } from "./dom.js";
import { pager } from "./widgets.js";
import { bareName, total } from "./words.js";

/**
 * What the lists of a view are about. They read it afresh each time that they load.
 * @typedef {{resource?: string, principal?: string, groups?: string[], search?: string}} Scope
 * @typedef {{card: HTMLElement, turnTo: (offset: number) => Promise<void>}} Section
 */

/**
 * @template {Page<unknown>} P
 * @param {string} heading
 * @param {(offset: number) => Promise<P>} load
 * @param {(page: P) => Child[]} render
 * @param {() => Child} [control] Makes what stands beside the heading.
 * @returns {Section}
 */
export function section(heading, load, render, control) {
  /** @param {string} note */
  const title = (note) =>
    element("div.heading", element("h3", `${heading} `, element("span.quiet", note)), control?.());
  const card = having(element("section.card.stack", title("…")), { "aria-label": heading });
  /** @type {Section["turnTo"]} */
  const turnTo = (offset) =>
    show(card, async () => {
      const page = await load(offset);
      return [title(page.total ? total(page) : "none"), ...render(page), pager(page, turnTo)];
    });
  return { card, turnTo };
}

/** @param {Section[]} sections */
export function loadAll(sections) {
  return Promise.all(sections.map(({ turnTo }) => turnTo(0)));
}

/**
 * @param {string} principal
 * @param {string[]} groups Those that their token claims.
 */
export function personHash(principal, groups = []) {
  const parameters = new URLSearchParams({ principal });
  for (const group of groups) parameters.append("group", group);
  return `#people?${parameters}`;
}

/**
 * @param {string} principal
 * @param {string[]} [groups]
 */
export function personLink(principal, groups) {
  return anchor(bareName(principal), personHash(principal, groups));
}

/** @param {string} resource */
export function resourceLink(resource) {
  return link("live", { resource }, resource || "Every request");
}
