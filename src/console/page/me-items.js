// The items of the lists on a person's own page.

/** @import { Child } from "./dom.js" */
/** @import { Change, Entitlement, Grant, Place } from "./me-types.js" */
import { button, element, field, fill, having, onSubmit } from "./dom.js";
import { bareName, count, sentence } from "./words.js";

/** The durations on offer below an entitlement's longest, in minutes. */
const DURATIONS = [15, 30, 60, 120, 240, 480, 1440, 10080];
/** The server takes 1,000 bytes. */
const MAX_NOTE_LENGTH = "1000";

/** Each state's label and tone. */
const STATES = {
  PENDING: ["Pending", ".unknown"],
  ACTIVE: ["Active", ".true"],
  DENIED: ["Denied", ".false"],
  REVOKED: ["Revoked", ""],
  EXPIRED: ["Expired", ""],
  ENDED: ["Ended", ""],
};

/**
 * @param {Entitlement} entitlement
 * @param {Change} change
 */
export function offer(entitlement, change) {
  const { name, maxSeconds, requiresApproval, requiresJustification } = entitlement;
  const shorter = DURATIONS.map((minutes) => minutes * 60).filter((it) => it < maxSeconds);
  const options = [maxSeconds, ...shorter.reverse()].map((seconds) =>
    having(element("option", duration(seconds)), { value: `${seconds}s` }),
  );
  const form = element(
    "form",
    note(requiresJustification ? "Why you need it" : "Why you need it (optional)"),
    element("label", "For", having(element("select", options), { name: "duration" })),
    element("button.primary", "Request"),
  );
  field(form, "note").required = requiresJustification;
  const { act, problem } = acting(form, change);
  onSubmit(form, () =>
    act("request", {
      entitlement: name,
      duration: field(form, "duration").value,
      justification: field(form, "note").value,
    }),
  );
  return element(
    "li",
    heading(name, requiresApproval ? "Needs approval" : "Granted at once"),
    terms(entitlement),
    change && [form, problem],
  );
}

/**
 * Someone else's pending request.
 * @param {Grant} grant
 * @param {Change} change
 */
export function request(grant, change) {
  const form = element("form", note("Reason (optional)"));
  const { act, problem } = acting(form, change);
  /** @param {string} action */
  const decide = (action) => () => act(action, { id: grant.id, reason: field(form, "note").value });
  const approve = button("Approve", decide("approve"));
  approve.classList.add("primary");
  form.append(approve, button("Deny", decide("deny")));
  // Enter in the field must not choose between the two.
  onSubmit(form, () => {});
  const title = `${bareName(grant.requester)} asks for ${grant.entitlement}`;
  return element(
    "li",
    heading(title, duration(grant.seconds)),
    terms(grant),
    grant.justification && element("blockquote", grant.justification),
    element("p.quiet", `Requested ${time(grant.requestTime)}.`),
    change && [form, problem],
  );
}

/**
 * @param {Grant} grant
 * @param {Change} change
 * @param {boolean} isOwn
 */
export function held(grant, change, isOwn) {
  const form = element("form", element("button", grant.state === "PENDING" ? "Withdraw" : "Revoke"));
  const { act, problem } = acting(form, change);
  onSubmit(form, () => act("revoke", { id: grant.id }));
  const title = isOwn ? grant.entitlement : `${bareName(grant.requester)} has ${grant.entitlement}`;
  const [label, tone] = STATES[grant.state];
  return element(
    "li",
    heading(title, label, tone),
    isOpen(grant) && terms(grant),
    element("p", progress(grant)),
    grant.reason && element("blockquote", grant.reason),
    change && isOpen(grant) && [form, problem],
  );
}

/** @param {Place} place */
export function place({ resource, addresses, moreAddresses, when, hasGrant, needsToken }) {
  const chips = addresses.map((address) => element("code.chip", address));
  const limited = hasGrant ? "With your grant" : "Under conditions";
  const title = chips.length ? [...chips, moreAddresses > 0 && `and ${moreAddresses} more`] : resource;
  return element(
    "li",
    when === "always" ? heading(title, "Always", ".true") : heading(title, limited, ".unknown"),
    chips.length > 0 && element("p.quiet", resource),
    needsToken && element("p.quiet", "It takes its own tokens, not this browser's sign-in."),
  );
}

/** @param {Grant} grant */
export function isOpen({ state }) {
  return state === "PENDING" || state === "ACTIVE";
}

/** @param {Grant} grant */
function progress({ state, seconds, endTime, approver, closedBy }) {
  const end = time(endTime);
  const closer = closedBy ? bareName(closedBy) : "an edit of the policy";
  return {
    PENDING: `You asked for ${duration(seconds)}. The request expires ${end} unless someone approves it.`,
    ACTIVE: `${approver ? `Approved by ${bareName(approver)}. ` : ""}It ends ${end}.`,
    DENIED: `Denied by ${closer} ${end}.`,
    REVOKED: `Revoked by ${closer} ${end}.`,
    EXPIRED: `Nobody approved it. It expired ${end}.`,
    ENDED: `It ended ${end}.`,
  }[state];
}

/**
 * Lets a form make one change at a time, and gives the place for its failure.
 * @param {HTMLElement} form
 * @param {Change} change
 */
function acting(form, change) {
  const problem = having(element("p.problem"), { role: "alert" });
  /** @type {(action: string, body: object) => Promise<void>} */
  const act = async (action, body) => {
    if (form.ariaBusy) return;
    form.ariaBusy = "true";
    fill(problem);
    await change?.(action, body).catch((error) => fill(problem, sentence(error.message)));
    form.ariaBusy = null;
  };
  return { act, problem };
}

/**
 * @param {Child | Child[]} title
 * @param {string} label
 */
function heading(title, label, tone = "") {
  return element("div.heading", element("h3", title), element(`span.badge${tone}`, label));
}

/** @param {{ roles: string[], resource: string }} access */
function terms({ roles, resource }) {
  return element("p.quiet", `${roles.join(", ")} on ${resource}`);
}

/** @param {string} label */
function note(label) {
  const attributes = { name: "note", maxlength: MAX_NOTE_LENGTH, autocomplete: "off" };
  return element("label.wide", label, having(element("input"), attributes));
}

/** @param {number} seconds */
function duration(seconds) {
  const parts = {
    day: Math.floor(seconds / 86400),
    hour: Math.floor(seconds / 3600) % 24,
    minute: Math.floor(seconds / 60) % 60,
    second: seconds % 60,
  };
  const present = Object.entries(parts).filter(([, number]) => number > 0);
  return present.map(([unit, number]) => count(number, unit)).join(" ");
}

/** @param {string} text RFC 3339 */
function time(text) {
  const date = new Date(text);
  const clock = `at ${date.toLocaleTimeString("en-GB", { timeStyle: "short" })}`;
  if (date.toDateString() === new Date().toDateString()) return clock;
  return `on ${date.toLocaleDateString("en-GB", { day: "numeric", month: "short" })} ${clock}`;
}
