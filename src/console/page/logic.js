// Finds the statements that made a condition come out as it did.

/** @import { Condition, Statement, Truth } from "./types.js" */

/** @typedef {{value: Truth, because: Statement[]}} Outcome */

/** @type {Record<Truth, Truth>} */
const OPPOSITE = { true: "false", false: "true", unknown: "unknown" };

/**
 * A false statement beside a true alternative is not among them, nor a true one beside a false `&&`.
 * @param {Condition} condition
 */
export function decisiveStatements({ statements, gaps, value }) {
  if (!gaps) return statements;
  const tokens = gaps.flatMap((gap, index) => [
    ...(gap.replace(/\/\/.*/g, "").match(/&&|\|\||[!()]/g) ?? []),
    ...statements.slice(index, index + 1),
  ]);
  let position = 0;

  /** @type {(operator: string, deciding: Truth, next: () => Outcome) => Outcome} */
  function chain(operator, deciding, next) {
    const parts = [next()];
    while (tokens[position] === operator) {
      position += 1;
      parts.push(next());
    }
    const values = parts.map((part) => part.value);
    const value = values.includes(deciding)
      ? deciding
      : values.includes("unknown")
        ? "unknown"
        : OPPOSITE[deciding];
    return { value, because: parts.flatMap((part) => (part.value === value ? part.because : [])) };
  }

  /** @returns {Outcome} */
  function operand() {
    const token = tokens[position++];
    if (typeof token === "object") return { value: token.value, because: [token] };
    if (token === "!") {
      const inner = operand();
      return { ...inner, value: OPPOSITE[inner.value] };
    }
    if (token !== "(") return { value: "unknown", because: [] };
    const inner = whole();
    position += 1;
    return inner;
  }

  const whole = () => chain("||", "true", () => chain("&&", "false", operand));
  const outcome = whole();
  // The engine has the last word: if this reading differs from it, nothing is played down.
  return outcome.value === value ? outcome.because : statements;
}
