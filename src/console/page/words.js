// How verdicts, places and times are put into words.

/** @import { Explanation, NamedRule, Place } from "./types.js" */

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

/** @param {string} text A clause of the server's. */
export function sentence(text) {
  const short = text.replace(` at ${folder}`, " at ");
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
 * @param {Explanation} explanation
 */
export function cause(explanation) {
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
