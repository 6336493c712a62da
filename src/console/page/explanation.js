// An explanation: the verdict and its cause, the three steps, and the request to take away.

/** @import { Child } from "./dom.js" */
/** @import { Answer, Explanation, RuleReport, Step } from "./types.js" */
/** @import { Facts } from "./widgets.js" */
import { conditionView } from "./condition.js";
import { announce, button, element, fill } from "./dom.js";
import { personLink, resourceLink } from "./sections.js";
import { chips, facts, folded, sign, verdictWord } from "./widgets.js";
import { count, decidingStep, moment, place, sentence } from "./words.js";

const STAGES = { boundary: "Boundary", deny: "Deny rules", allow: "Allow bindings" };

/** @typedef {{who: Facts, what: Facts}} Subject */

/**
 * @param {{allowed: boolean, status: number}} verdict
 * @param {string} cause
 * @param {Subject} subject
 */
export function verdictView({ allowed, status }, cause, { who, what }) {
  announce(`${verdictWord(allowed)}. ${cause}`);
  const title = element("h2", verdictWord(allowed), !allowed && element("small", ` ${status}`));
  const mark = sign(allowed, allowed ? "yes" : "no");
  return element(
    `section.card.verdict.${allowed}`,
    element("header", mark, element("div", title, element("p.cause", cause))),
    element("div.columns", facts(who), facts(what)),
  );
}

/**
 * @param {Answer} answer
 * @returns {Subject}
 */
export function subjectOf({ explanation, request, target, missedGrant }) {
  const { principal, memberships, resource, permission } = explanation;
  const groups = Array.isArray(request.groups) ? request.groups : [];
  return {
    who: [
      ["Caller", principal ? personLink(principal, groups) : "anonymous"],
      ["Member of", chips({ shown: memberships, more: 0 }, 6)],
      ["Source", typeof request.sourceIp === "string" && request.sourceIp],
      ["Time", moment(String(request.time))],
    ],
    what: [
      ["Request", target],
      ["Resource", resource && resourceLink(resource)],
      ["Permission", permission],
      ["Grant", missedGrant?.id],
      ["Reason", missedGrant?.closedBy && missedGrant.reason],
    ],
  };
}

/** @param {Explanation} explanation */
export function stepsView(explanation) {
  if (explanation.steps.length === 0) return null;
  const deciding = decidingStep(explanation);
  const stages = Object.entries(STAGES).map(([stage, name], index) => {
    // A path with two readings goes through a stage twice.
    const steps = explanation.steps.filter((step) => step.stage === stage);
    const passed = steps.every((step) => step.passed);
    const isMoot = passed && stage === "allow" && !explanation.allowed;
    const outcome = isMoot ? "would pass" : passed ? "passed" : "failed";
    return element(
      `li.stage.${passed}`,
      sign(passed, outcome),
      element("h3", `${index + 1}. ${name} `, element("span.outcome", outcome)),
      element(
        "div.stack",
        steps.flatMap((step) => stepView(step, step === deciding)),
      ),
    );
  });
  return element("ol.card.stages", stages);
}

/**
 * @param {Step} step
 * @param {boolean} isDeciding
 */
function stepView(step, isDeciding) {
  const reading = step.path ? `with the path read as ${step.path}, ` : "";
  const open = step.rules.slice(0, isDeciding || !step.passed ? 1 : 0);
  const rest = step.rules.slice(open.length);
  const noun = step.stage === "allow" ? "binding" : "rule";
  const label = count(rest.length, open.length ? `other related ${noun}` : `related ${noun}`);
  const further =
    step.omitted > 0 &&
    element("p.quiet", `And ${count(step.omitted, `unrelated or more distant ${noun}`)}.`);
  return [
    element("p.summary", sentence(reading + step.summary)),
    ...open.map(ruleView),
    rest.length > 0 && folded(label, element("div.stack", rest.map(ruleView), further)),
  ];
}

/** @param {RuleReport} rule */
function ruleView(rule) {
  const title = element("h4", rule.title ?? rule.role ?? "Untitled rule");
  const origin = [rule.title && rule.role, rule.resource && `on ${rule.resource}`];
  return element(
    "article.rule",
    element("header", title, element("code.place", place(rule))),
    element("p.quiet", origin.filter(Boolean).join(" ")),
    element("p", sentence(rule.summary)),
    rule.condition && conditionView(rule.condition),
  );
}

/**
 * @param {Answer} answer
 * @param {...Child} others More buttons.
 */
export function actionsView({ command, testCase }, ...others) {
  const output = element("div.copied");
  /** @param {string} text */
  async function copy(text) {
    const block = element("pre", text);
    let note = "Copied to the clipboard:";
    try {
      await navigator.clipboard.writeText(text);
    } catch {
      note = "The browser keeps the clipboard closed. Copy this by hand:";
    }
    fill(output, element("p.quiet", note), block);
    announce(note);
  }
  const buttons = [
    button("Copy as command", () => copy(command)),
    button("Copy as test case", () => copy(testCase)),
  ];
  return element("div", element("div.actions", others, buttons), output);
}
