// "Try it": a form for one request, and what the live policy says of it.

/** @import { Request } from "./types.js" */
import { ask, show } from "./api.js";
import { byId, field, onSubmit, reveal } from "./dom.js";
import { actionsView, stepsView, subjectOf, verdictView } from "./explanation.js";
import { weekView } from "./week.js";
import { placeholder } from "./widgets.js";
import { cause, commaList } from "./words.js";

const PLAIN_FIELDS = ["principal", "method", "sourceIp", "time"];
const [form, outcome] = ["trial", "outcome"].map(byId);

let hasAsked = false;

onSubmit(form, explain);

export function enter() {
  const help = "Describe a request to see its verdict, step by step. Nothing is sent to any app.";
  if (hasAsked) explain();
  else show(outcome, async () => [placeholder("Would this be allowed?", help)]);
}

/**
 * Puts a request into the form, and opens this view.
 * @param {Request} request
 */
export function tryRequest(request) {
  const rest = { ...request };
  /** @type {(input: string, name: string, text: unknown) => void} */
  const move = (input, name, text) => {
    // An input drops line breaks and spaces at its ends, so such a value stays in the JSON.
    const fits = typeof text === "string" && !/[\r\n]/.test(text) && text === text.trim();
    field(form, input).value = fits ? text : "";
    if (fits) delete rest[name];
  };
  for (const name of PLAIN_FIELDS) move(name, name, rest[name]);
  const target = "url" in rest || "host" in rest ? "url" : "destination";
  move("target", target, rest[target]);
  const groups = Array.isArray(rest.groups) ? rest.groups : [];
  move("groups", "groups", groups.some((group) => group.includes(",")) || groups.join(", "));
  field(form, "rest").value = Object.keys(rest).length ? JSON.stringify(rest, null, 2) : "";
  hasAsked = true;
  location.hash = "#try";
}

/** @returns {Request} */
function readForm() {
  /** @param {string} name */
  const typed = (name) => field(form, name).value.trim();
  const request = Object.fromEntries(
    PLAIN_FIELDS.map((name) => [name, typed(name)]).filter(([, text]) => text),
  );
  if (/^[^:]+@/.test(request.principal ?? "")) {
    const isAccount = /\.gserviceaccount\.com$/i.test(request.principal);
    request.principal = `${isAccount ? "serviceAccount" : "user"}:${request.principal}`;
  }
  const groups = commaList(typed("groups"));
  return { ...request, ...(groups.length > 0 && { groups }), ...readTarget(typed("target")) };
}

/** @param {string} text */
function readTarget(text) {
  if (!text) return {};
  if (/^[^/]+:\d+$/.test(text)) return { destination: text };
  return { url: /^[^/]*:\/\//.test(text) ? text : `https://${text}` };
}

async function explain() {
  hasAsked = true;
  await show(outcome, async () => {
    const answer = await ask("try", { request: readForm(), rest: field(form, "rest").value });
    const { explanation } = answer;
    return [
      verdictView(explanation, cause(answer), subjectOf(answer)),
      stepsView(explanation),
      weekView(answer, (time) => {
        field(form, "time").value = time;
        explain();
      }),
      actionsView(answer),
    ];
  });
  reveal(outcome);
}
