// Starts the page: the token, the views, and the watch on the policy's version.

import { ask, session, useToken } from "./api.js";
import { byId, element, fill, link, onSubmit } from "./dom.js";
import { showHealth } from "./health.js";
import * as live from "./live.js";
import * as people from "./people.js";
import * as trial from "./try.js";
import * as why from "./why.js";
import { sentence, setFolder } from "./words.js";

const POLL_MILLISECONDS = 3000;

/** @type {Map<string, (parameters: URLSearchParams, isArriving: boolean) => unknown>} */
const VIEWS = new Map(
  Object.entries({ why: why.enter, try: trial.enter, people: people.enter, live: live.enter }),
);

let isLocked = false;
/** The view on screen. There is none until the server has answered. */
let current = "";
let lastStatus = "";
let lastRules = "";

function route() {
  const [, wanted, query] = /^#?([^?]*)\??(.*)/s.exec(location.hash) ?? [];
  const name = VIEWS.has(wanted) ? wanted : "why";
  const isArriving = name !== current;
  display(name);
  VIEWS.get(name)?.(new URLSearchParams(query), isArriving);
}

/** @param {string} name */
function display(name) {
  current = name;
  for (const view of VIEWS.keys()) byId(view).hidden = view !== name;
  byId("sign-in").hidden = !isLocked;
  for (const tab of document.querySelectorAll("nav a")) {
    tab.ariaCurrent = tab.getAttribute("href") === `#${name}` ? "page" : null;
  }
}

async function poll() {
  try {
    const status = await ask("status");
    if (isLocked || JSON.stringify(status) === lastStatus) return;
    lastStatus = JSON.stringify(status);
    const { version, lastError } = status.server;
    setFolder(status.folder);
    showHealth(status);
    fill(byId("version"), "Policy ", element("code", version));
    const alarm = "The policy on disk does not load, so an earlier one is serving. ";
    fill(byId("alarm"), lastError && [alarm, link("live", {}, "See the error")]);
    // A grant or a request runs out without a new version.
    const rules = `${version} ${status.grants} ${status.pending}`;
    if (!current) route();
    else if (current === "live" && rules !== lastRules) live.refresh();
    else if (current === "people" && rules !== lastRules) people.refresh();
    lastRules = rules;
  } catch (error) {
    lastStatus = "";
    fill(byId("alarm"), !isLocked && error instanceof Error && sentence(error.message));
  }
}

session.addEventListener("locked", (event) => {
  const problem = /** @type {CustomEvent<string>} */ (event).detail;
  isLocked = true;
  useToken("");
  display("");
  fill(byId("sign-in-problem"), problem && sentence(problem));
  byId("sign-out").hidden = true;
  byId("token").focus();
});

onSubmit(byId("token-form"), () => {
  const input = /** @type {HTMLInputElement} */ (byId("token"));
  useToken(input.value);
  [input.value, lastStatus, isLocked] = ["", "", false];
  byId("sign-out").hidden = false;
  poll();
});

byId("sign-out").addEventListener("click", () => location.reload());
window.addEventListener("hashchange", () => current && route());
window.setInterval(() => !isLocked && !document.hidden && poll(), POLL_MILLISECONDS);
poll();
