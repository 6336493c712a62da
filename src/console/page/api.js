// Asks the server, and puts its answers on the page.

/** @import { Child } from "./dom.js" */
/** @import { Routes } from "./types.js" */
import { element, fill, having } from "./dom.js";
import { sentence } from "./words.js";

/** Gets a `locked` event, with the reason, when the server wants a token or a better one. */
export const session = new EventTarget();

/** The server turned the caller away, as opposed to failing. */
export class Refusal extends Error {}

let token = "";

/** @type {WeakMap<HTMLElement, object>} */
const latest = new WeakMap();

/** @param {string} pasted */
export function useToken(pasted) {
  token = pasted.replace(/^\s*bearer\s/i, "").replace(/[^!-~]/g, "");
}

/**
 * @template {keyof Routes} Route
 * @param {Route} route
 * @param {object} question
 * @returns {Promise<Routes[Route]>}
 */
export async function ask(route, question = {}) {
  const sent = token;
  return post(`api/${route}`, question, sent).catch((error) => {
    if (error instanceof Refusal && sent === token) {
      session.dispatchEvent(new CustomEvent("locked", { detail: sent && error.message }));
    }
    throw error;
  });
}

/**
 * Sends JSON and gives the JSON of the answer, or throws with the server's words.
 * @param {string} path
 * @param {object} question
 */
export async function post(path, question = {}, bearer = "") {
  const headers = new Headers({ "content-type": "application/json" });
  if (bearer) headers.set("authorization", `Bearer ${bearer}`);
  const body = JSON.stringify(question);
  const response = await fetch(path, { method: "POST", headers, body }).catch(() => {
    throw new Error("the server does not answer");
  });
  const answer = await response.json().catch(() => null);
  if (response.ok && answer) return answer;
  const problem = answer?.error?.message ?? answer?.error;
  const Failure = [401, 403].includes(response.status) ? Refusal : Error;
  throw new Failure(problem ?? `the server answered with status ${response.status}`);
}

/**
 * Fills `target` with what `render` makes, or with its failure. A later call wins over an earlier one.
 * @param {HTMLElement} target
 * @param {() => Promise<Child[]>} render
 */
export async function show(target, render) {
  const call = {};
  latest.set(target, call);
  target.ariaBusy = "true";
  const children = await render().catch((/** @type {Error} */ error) => [
    having(element("p.notice.bad", sentence(error.message)), { role: "alert" }),
  ]);
  if (latest.get(target) !== call) return;
  // Whoever pages by keyboard keeps their place.
  const focused = target.querySelector(":focus")?.getAttribute("data-key");
  fill(target, children).ariaBusy = null;
  if (focused == null) return;
  const successor = target.querySelector(`[data-key="${CSS.escape(focused)}"]`);
  if (successor instanceof HTMLElement) successor.focus();
}
