// Small pieces that several views share.

/** @import { Child } from "./dom.js" */
/** @import { Excerpt, Page } from "./types.js" */
import { button, element, having, onInput } from "./dom.js";
import * as words from "./words.js";

/** @typedef {[label: string, value: Child | Child[]][]} Facts */

/** @type {Record<string, string>} */
const SIGNS = { true: "✓", false: "✕", unknown: "?" };

/**
 * A round mark whose shape says what its colour does.
 * @param {string | boolean} truth
 * @param {string} label
 */
export function sign(truth, label) {
  const mark = element(`span.sign.${truth}`, SIGNS[String(truth)]);
  return having(mark, { role: "img", "aria-label": label, title: label });
}

/** @param {boolean} allowed */
export function verdictWord(allowed) {
  return allowed ? "Allowed" : "Refused";
}

/** @param {Facts} rows Those without a value are left out. */
export function facts(rows) {
  const given = rows.filter(([, value]) => [value].flat().some(Boolean));
  return element(
    "dl.facts",
    given.map(([label, value]) => element("div", element("dt", label), element("dd", value))),
  );
}

/** @param {Excerpt} excerpt */
export function chips({ shown, more }, most = Infinity) {
  const hidden = more + Math.max(0, shown.length - most);
  return [
    ...shown.slice(0, most).map((text) => element("code.chip", text)),
    hidden > 0 && element("span.quiet", `and ${hidden.toLocaleString("en")} more`),
  ];
}

/**
 * @param {Page<unknown>} page
 * @param {(offset: number) => unknown} turnTo
 */
export function pager(page, turnTo) {
  const { offset, size, total } = page;
  if (total <= size) return null;
  /** @type {(label: string, to: number, isPossible: boolean) => HTMLElement} */
  const turn = (label, to, isPossible) =>
    having(
      button(label, () => isPossible && turnTo(to)),
      { "data-key": `pager ${label}`, "aria-disabled": String(!isPossible) },
    );
  const range = `${offset + 1}–${Math.min(offset + size, total)} of ${words.total(page)}`;
  return element(
    "div.pager",
    turn("Previous", Math.max(0, offset - size), offset > 0),
    element("span.quiet", range),
    turn("Next", offset + size, offset + size < total),
  );
}

/**
 * @param {Child | Child[]} summary
 * @param {...(Child | Child[])} children
 */
export function folded(summary, ...children) {
  return element("details", element("summary", summary), ...children);
}

/**
 * @param {string} heading
 * @param {string} text
 */
export function placeholder(heading, text) {
  return element("div.placeholder", element("h2", heading), element("p", text));
}

/**
 * @param {string} label
 * @param {string} value
 * @param {(text: string) => unknown} onChange
 */
export function searchBox(label, value, onChange) {
  const input = document.createElement("input");
  having(input, { type: "search", spellcheck: "false", value, "data-key": label });
  onInput(input, () => onChange(input.value));
  return element("label", label, input);
}
