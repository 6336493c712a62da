// How verdicts, places and times are put into words.

/** @import { Answer, Explanation, Grant, NamedRule, Page, Place } from "./types.js" */

/** @type {Record<string, string>} */
const REASONS = {
  granted: "granted",
  no_binding: "no binding grants it",
  denied_by_rule: "a deny rule applies",
  outside_boundary: "outside the caller's boundary",
  unknown_resource: "no such resource",
  malformed_request: "malformed request",
};

/** @type {Record<string, string>} */
const TOKEN_FAILURES = {
  malformed: "it is malformed",
  algorithm: "its algorithm does not fit the issuer's key",
  unknown_key: "the issuer has no key with its key id",
  signature: "its signature is wrong",
  expired: "it has expired",
  not_yet_valid: "it is not valid yet",
  audience: "it is meant for another audience",
  email: "its address is missing, unverified or outside the issuer's domains",
  issuer: "its issuer is not listed",
  claims: "a required claim is missing or wrong",
};

let folder = "";

/** @param {string} path The policy's directory, which is left out of the names of its files. */
export function setFolder(path) {
  folder = path && `${path.replace(/\/$/, "")}/`;
}

/** @param {Place} where */
export function place({ file, line }) {
  return `${file.startsWith(folder) ? file.slice(folder.length) : file}:${line}`;
}

/** @param {string} text A clause of the server's, which may name a file. */
export function shorten(text) {
  return text.replace(` at ${folder}`, " at ");
}

/** @param {string} text A clause of the server's. */
export function sentence(text) {
  const short = shorten(text);
  return `${short.charAt(0).toUpperCase()}${short.slice(1)}.`;
}

/** @param {string} name */
export function reason(name) {
  return REASONS[name] ?? name;
}

/** @param {string} cause */
export function tokenFailure(cause) {
  return `The token was not accepted: ${TOKEN_FAILURES[cause] ?? cause}.`;
}

/** @param {NamedRule} rule */
export function ruleName(rule) {
  return rule.title ? `“${rule.title}” (${place(rule)})` : place(rule);
}

/** @param {Explanation} explanation */
export function decidingStep({ steps }) {
  return steps.find((step) => !step.passed) ?? steps.at(-1);
}

/**
 * The cause of a verdict, in the sentence that is read first.
 * @param {Answer} answer
 */
export function cause({ explanation, missedGrant: grant, entitlement, request }) {
  const mayAsk = entitlement && !(grant && ["PENDING", "ACTIVE"].includes(grant.state));
  const offer = mayAsk ? ` They are eligible to ask for “${entitlement}”.` : "";
  return (grant ? missedGrant(grant, String(request.time)) : ruleCause(explanation)) + offer;
}

/** @param {Explanation} explanation */
function ruleCause(explanation) {
  const step = decidingStep(explanation);
  const rule = step?.rules[0];
  if (!step || !rule) return sentence(explanation.summary);
  const name = rule.title ? `“${rule.title}”` : `at ${place(rule)}`;
  const reading = step.path && !step.passed ? `with the path read as ${step.path}, ` : "";
  const isUnknown = rule.condition?.value === "unknown";
  if (rule.decided && step.stage === "allow") return sentence(`the binding ${name} grants it`);
  if (rule.decided && step.stage === "deny") {
    const doubt = isUnknown ? ", because its condition cannot be evaluated" : "";
    return sentence(`${reading}the deny rule ${name} applies${doubt}`);
  }
  if (step.stage !== "allow" || rule.failed.length !== 1) return sentence(explanation.summary);
  /** @type {Record<string, string>} */
  const obstacles = {
    condition: isUnknown ? "its condition cannot be evaluated" : "its condition is false",
    member: "the caller is not among its members",
    role: "its role lacks the permission",
  };
  const closest = `The closest is ${rule.title ? "" : "the one "}${name}`;
  return sentence(`${reading}no binding grants it. ${closest}, but ${obstacles[rule.failed[0]]}`);
}

/**
 * @param {number} number
 * @param {string} one
 */
export function count(number, one, many = `${one}s`) {
  return `${number.toLocaleString("en")} ${number === 1 ? one : many}`;
}

/** @param {string} time RFC 3339 */
export function moment(time) {
  const date = new Date(time);
  if (Number.isNaN(date.getTime())) return time;
  return date.toLocaleString("en-GB", { dateStyle: "medium", timeStyle: "long" });
}

/** @param {string} time RFC 3339. Its date is shown unless it is today. */
export function briefMoment(time) {
  const date = new Date(time);
  const clock = date.toLocaleTimeString("en-GB");
  if (date.toDateString() === new Date().toDateString()) return clock;
  return `${date.toLocaleDateString("en-GB", { day: "numeric", month: "short" })} ${clock}`;
}

/** @param {string} time RFC 3339. Gives “at 17:59 CET”, with the date unless it is today. */
export function clock(time) {
  const date = new Date(time);
  const minute = date.toLocaleTimeString("en-GB", {
    hour: "2-digit",
    minute: "2-digit",
    timeZoneName: "short",
  });
  if (date.toDateString() === new Date().toDateString()) return `at ${minute}`;
  return `on ${date.toLocaleDateString("en-GB", { dateStyle: "medium" })} at ${minute}`;
}

/** @param {number} seconds */
export function duration(seconds) {
  const minutes = Math.floor(seconds / 60);
  const parts = { h: Math.floor(minutes / 60), min: minutes % 60, s: seconds % 60 };
  const given = Object.entries(parts).filter(([, number]) => number > 0);
  return given.map(([unit, number]) => `${number} ${unit}`).join(" ");
}

/** @param {Page<unknown>} page */
export function total({ total, isLowerBound }) {
  return `${isLowerBound ? "at least " : ""}${total.toLocaleString("en")}`;
}

/** @param {string} member An address says by itself whether it is a user's. */
export function bareName(member) {
  return member.replace(/^user:/, "");
}

/** @param {string} permission */
export function traffic(permission) {
  return /^iap\.(web|tunnel)\w+\.accessViaIAP$/.exec(permission)?.[1] ?? permission;
}

/** @param {string} text */
export function commaList(text) {
  return text
    .split(",")
    .map((item) => item.trim())
    .filter(Boolean);
}

/**
 * Why a grant did not allow a request.
 * @param {Grant} grant
 * @param {string} time That of the request.
 */
function missedGrant({ entitlement, state, requestTime, startTime, endTime, closedBy }, time) {
  const subject = (/** @type {string} */ noun) => `The caller's ${noun} “${entitlement}”`;
  const [request, grant] = [subject("request for"), subject("grant of")];
  const end = clock(endTime) + (closedBy ? ` by ${bareName(closedBy)}` : "");
  if (state === "PENDING") return `${request}, made ${clock(requestTime)}, waits for approval.`;
  if (Date.parse(time) < Date.parse(startTime ?? endTime)) {
    const approval = startTime ? ` It was approved ${clock(startTime)}.` : "";
    return `${request} was still waiting for approval.${approval}`;
  }
  return {
    EXPIRED: `${request} lapsed ${end}, unanswered.`,
    DENIED: `${request} was denied ${end}.`,
    REVOKED: startTime ? `${grant} was revoked ${end}.` : `${request} was withdrawn ${end}.`,
    ENDED: `${grant} ended ${end}.`,
    ACTIVE: `${grant} ends ${end}.`,
  }[state];
}
