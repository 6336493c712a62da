// A condition with one statement to a line: each marked in its place, beside the values that it read.

/** @import { Condition, Statement } from "./types.js" */
import { element, indented } from "./dom.js";
import { decisiveStatements } from "./logic.js";
import { sign } from "./widgets.js";

const LONGEST_VALUE = 300;

/**
 * @param {Condition} condition
 * @returns {HTMLElement}
 */
export function conditionView(condition) {
  const { expression, statements, gaps } = condition;
  const decisive = new Set(decisiveStatements(condition));
  // Closing brackets stay with the statement before them; the operator leads the next line.
  const parts = (gaps ?? []).map((gap) => {
    const closing = /^[\s)]*/.exec(gap)?.[0] ?? "";
    return { closing: closing.replace(/\s/g, ""), leading: gap.slice(closing.length) };
  });
  let depth = 0;
  const lines = statements.map((statement, index) => {
    const leading = (parts[index]?.leading ?? "").replace(/\n\s+/g, "\n");
    const closing = parts[index + 1]?.closing ?? "";
    const code = indented(element("code", leading, marked(statement), closing), depth);
    const brackets = (leading + closing).replace(/\/\/.*/g, "");
    depth += brackets.split("(").length - brackets.split(")").length;
    const level = statement.level && levelView(statement.level);
    const kind = decisive.has(statement) ? "div.line.decisive" : "div.line";
    return element(kind, code, values(statement), level && indented(level, depth));
  });
  const trailing = gaps ? parts.at(-1)?.leading : expression;
  return element(
    "div.condition",
    lines,
    trailing && element("div.line", element("code", trailing)),
  );
}

/** @param {Statement} statement */
function marked({ value, text }) {
  return element(`mark.${value}`, sign(value, value), text.replace(/\s*\n\s*/g, "\n  "));
}

/** @param {Condition} level */
function levelView(level) {
  return element("div.level", element("p.quiet", "The level requires"), conditionView(level));
}

/** @param {Statement} statement */
function values({ reads, error, level }) {
  if (level) {
    const outcome = error ? "unknown" : reads[0]?.value === true ? "met" : "not met";
    return element("div.values", element("b", outcome));
  }
  const lines = reads.map(({ name, absent, value }) =>
    element(
      "div",
      `${name} `,
      absent ? element("b", "is absent") : ["= ", element("b", brief(value))],
    ),
  );
  const isNews =
    error && !reads.some(({ name, absent }) => absent && error === `${name} is absent`);
  return element("div.values", lines, isNews && element("div", element("b", error)));
}

/** @param {unknown} value */
function brief(value) {
  const text = JSON.stringify(value);
  return text.length > LONGEST_VALUE ? `${text.slice(0, LONGEST_VALUE)}…` : text;
}
