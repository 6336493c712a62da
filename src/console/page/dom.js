// Builds the page from elements and text nodes, so that no data is ever read as markup.

/** @typedef {Node | string | false | null | undefined} Child */

/** Characters that do not show, or that reorder the text around them. */
const INVISIBLE = /(?![\n\t])[\p{Cc}\p{Cf}\u2028\u2029]/gu;

/**
 * @param {string} kind A tag with its classes, like `p.quiet`.
 * @param {...(Child | Child[])} children
 */
export function element(kind, ...children) {
  const [tag, ...classes] = kind.split(".");
  const made = document.createElement(tag);
  made.classList.add(...classes);
  return fill(made, ...children);
}

/**
 * @param {HTMLElement} parent
 * @param {...(Child | Child[])} children
 */
export function fill(parent, ...children) {
  const present = children.flat().filter((child) => !!child);
  parent.replaceChildren(...present.map((child) => (child instanceof Node ? child : shown(child))));
  return parent;
}

/** @param {Child} text */
function shown(text) {
  return String(text).replace(INVISIBLE, (letter) => `\\u{${letter.codePointAt(0)?.toString(16)}}`);
}

/**
 * @param {HTMLElement} target
 * @param {Record<string, string>} attributes
 */
export function having(target, attributes) {
  for (const [name, value] of Object.entries(attributes)) target.setAttribute(name, value);
  return target;
}

/**
 * @param {HTMLElement} target
 * @param {number} depth
 */
export function indented(target, depth) {
  target.style.setProperty("--depth", String(Math.min(depth, 6)));
  return target;
}

/**
 * @param {string} label
 * @param {() => unknown} action
 */
export function button(label, action) {
  const made = having(element("button", label), { type: "button" });
  made.addEventListener("click", action);
  return made;
}

/**
 * A link to a view of this page.
 * @param {string} view
 * @param {Record<string, string>} parameters
 * @param {...(Child | Child[])} children
 */
export function link(view, parameters, ...children) {
  return anchor(children.flat(), `#${view}?${new URLSearchParams(parameters)}`);
}

/**
 * @param {Child | Child[]} label
 * @param {string} href
 */
export function anchor(label, href) {
  return having(element("a", label), { href });
}

/** @param {string} id */
export function byId(id) {
  return /** @type {HTMLElement} */ (document.getElementById(id));
}

/**
 * @param {HTMLElement} form
 * @param {string} name
 */
export function field(form, name) {
  return /** @type {HTMLInputElement} */ (form.querySelector(`[name=${name}]`));
}

/**
 * @param {HTMLElement} form
 * @param {() => unknown} action
 */
export function onSubmit(form, action) {
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    action();
  });
}

/**
 * Acts when the typing pauses.
 * @param {HTMLElement} target
 * @param {() => unknown} action
 */
export function onInput(target, action) {
  let timer = 0;
  target.addEventListener("input", () => {
    window.clearTimeout(timer);
    timer = window.setTimeout(action, 150);
  });
}

/**
 * Marks the link in `list` that leads to what is open.
 * @param {HTMLElement} list
 * @param {string | null} key
 */
export function markCurrent(list, key) {
  for (const row of list.querySelectorAll("a"))
    row.ariaCurrent = row.dataset.key === key ? "true" : null;
}

/**
 * Takes the reader to a detail that is out of sight, as it is in a narrow window.
 * @param {HTMLElement} detail
 */
export function reveal(detail) {
  const { top } = detail.getBoundingClientRect();
  if (top < 0 || top > window.innerHeight / 2) detail.scrollIntoView();
  detail.focus({ preventScroll: true });
}

/** @param {string} text For screen readers. */
export function announce(text) {
  fill(byId("announcement"), text);
}
