// "Why?": the recent decisions, and the explanation of one of them.

/** @import { Answer, Decision, Entry, Explanation, NamedRule, Recorded, Verdict } from "./types.js" */
/** @import { Subject } from "./explanation.js" */
import { ask, show } from "./api.js";
import {
  button,
  byId,
  element,
  field,
  having,
  link,
  markCurrent,
  onInput,
  onSubmit,
  reveal,
} from "./dom.js";
import { actionsView, stepsView, subjectOf, verdictView } from "./explanation.js";
import { tryRequest } from "./try.js";
import { weekView } from "./week.js";
import { folded, pager, placeholder, sign, verdictWord } from "./widgets.js";
import * as words from "./words.js";

const [finder, filters, list, detail] = ["find", "filters", "decisions", "decision"].map(byId);

/** The request id that is being looked for. */
let id = "";
/** @type {string | null} */
let opened = null;

onSubmit(finder, () => go({ id: field(finder, "id").value.trim() }));
onSubmit(filters, () => showList());
onInput(filters, () => (id ? go({}) : showList()));
byId("refresh").addEventListener("click", () => showList());

/** @param {Record<string, string>} parameters */
function go(parameters) {
  const hash = `#why?${new URLSearchParams(parameters)}`;
  if (location.hash === hash) showList();
  else location.hash = hash;
}

/**
 * @param {URLSearchParams} parameters
 * @param {boolean} isArriving From another view.
 */
export function enter(parameters, isArriving) {
  const wanted = parameters.get("id") ?? "";
  opened = parameters.get("decision");
  // The list stays still while someone goes through it.
  if (isArriving || wanted !== id || !opened) {
    id = field(finder, "id").value = wanted;
    if (parameters.has("verdict"))
      field(filters, "verdict").value = parameters.get("verdict") ?? "";
    showList();
  }
  if (opened) open(opened);
  else if (!id) {
    const help = "Paste the request id from their denial page, or pick a recent decision.";
    show(detail, async () => [placeholder("Why was someone refused?", help)]);
  }
}

function showList(offset = 0) {
  const [caller, resource, verdict] = ["caller", "resource", "verdict"].map(
    (name) => field(filters, name).value,
  );
  const sought = id;
  show(list, async () => {
    const page = await ask("decisions", {
      id,
      caller,
      resource,
      verdict: verdict || "any",
      offset,
    });
    if (id && id === sought && !opened) showMatches(page.items, page.total);
    const rows = element("ul.rows", page.items.map(row));
    markCurrent(rows, opened);
    const matches = `${words.count(page.total, "decision")} with this id. `;
    const isFiltered = caller || resource || verdict !== "any";
    const nothing = isFiltered
      ? "No recent decision matches."
      : "No checks since the server started.";
    return [
      id && element("p.matches", matches, link("why", {}, "Show all")),
      page.total > 0 ? rows : !id && element("p.quiet", nothing),
      pager(page, showList),
    ];
  });
}

/**
 * @param {Entry[]} entries
 * @param {number} total
 */
function showMatches(entries, total) {
  if (total === 1) return open(String(entries[0].number));
  const lost =
    "Another replica may have answered it, or newer decisions have replaced it. " +
    "If there is a decision log, paste its line into “Try it”.";
  const shared = "A client can choose its request id. Pick the decision by its caller and time.";
  const notice = total
    ? placeholder(`${total} decisions have this id`, shared)
    : placeholder("This server remembers no such request", lost);
  return show(detail, async () => [notice]);
}

/** @param {Entry} entry */
function row({ number, caller, target, record }) {
  const why = record.tokenFailure ? "token not accepted" : words.reason(record.reason);
  const shadow = record.shadow?.change && "shadow disagrees";
  const outcome = record.ended ? "connection closed:" : record.status;
  const remarks = [!record.allowed && `${outcome} ${why}`, shadow].filter(Boolean);
  const content = [
    sign(record.allowed, verdictWord(record.allowed)),
    element("b.clipped", caller.replace(/^(user|serviceAccount):/, "")),
    element("time.quiet", words.briefMoment(record.time)),
    element("span.clipped", target),
    remarks.length > 0 && element("span.quiet.clipped", remarks.join(" · ")),
  ];
  const decision = String(number);
  const anchor = link("why", id ? { id, decision } : { decision }, content);
  return element("li.decision", having(anchor, { "data-key": decision }));
}

/** @param {string} number */
async function open(number) {
  opened = number;
  markCurrent(list, number);
  await show(detail, async () => decisionView(await ask("decision", { number: Number(number) })));
  if (opened === number) reveal(detail);
}

/** @param {Decision} decision */
function decisionView(decision) {
  const { entry, today, candidate } = decision;
  const { record } = entry;
  const current = today && hasSameCause(record, today.explanation) ? today : null;
  const subject = current ? subjectOf(current) : recordedSubject(entry);
  subject.what.push(["Request id", record.requestId]);
  const closed = record.ended ? "The open connection was closed. " : "";
  const verdict = verdictView(record, closed + recordedCause(entry, current), subject);
  if (!today) {
    return [
      verdict,
      element("p.notice", "The request was too large to keep, so it cannot be replayed."),
    ];
  }
  return [
    verdict,
    record.allowed === today.explanation.allowed
      ? sameVerdictView(entry, today)
      : changeView(entry, today),
    stepsView(today.explanation),
    shadowView(entry, candidate),
    weekView(today, (time) => tryRequest({ ...today.request, time })),
    actionsView(
      today,
      button("Try again now", () => tryRequest({ ...today.request, time: undefined })),
      button("Edit in “Try it”", () => tryRequest(today.request)),
    ),
  ];
}

/**
 * Whether the replay may speak for the record. Every grant makes a new version, so that alone says little.
 * @param {Recorded} record
 * @param {Explanation} replay
 */
function hasSameCause(record, replay) {
  if (record.reason !== replay.reason) return false;
  const [then, today] = [record.rule, decidingRule(replay)].map((it) => it && words.ruleName(it));
  const isSameResource = (record.resource || "") === (replay.resource || "");
  return record.version === replay.version || (isSameResource && (then ?? "") === (today ?? ""));
}

/** @param {Explanation} explanation */
function decidingRule(explanation) {
  return words.decidingStep(explanation)?.rules.find((rule) => rule.decided);
}

/**
 * @param {Entry} entry
 * @returns {Subject}
 */
function recordedSubject({ caller, target, record }) {
  return {
    who: [
      ["Caller", caller],
      ["Time", words.moment(record.time)],
    ],
    what: [
      ["Request", target],
      ["Resource", record.resource],
    ],
  };
}

/**
 * @param {Entry} entry
 * @param {Answer | null} current The replay, if it has the same cause.
 */
function recordedCause({ record }, current) {
  if (record.problem) return words.sentence(record.problem);
  if (record.tokenFailure && !record.allowed) {
    const { sent, wanted } = record.audiences ?? {};
    const audiences = sent && wanted ? ` Sent: ${sent.join(", ") || "none"}. Wanted: ${wanted.join(", ")}.` : "";
    return `${words.tokenFailure(record.tokenFailure)}${audiences} The caller counted as anonymous.`;
  }
  if (current) return words.cause(current);
  return ruling(record, record.rule);
}

/**
 * @param {Verdict} verdict
 * @param {NamedRule | null | undefined} rule
 */
function ruling({ reason }, rule) {
  const joiner = reason === "granted" ? " by " : ": ";
  return words.sentence(words.reason(reason) + (rule ? joiner + words.ruleName(rule) : ""));
}

/**
 * @param {string} label
 * @param {Verdict} verdict
 * @param {NamedRule | null | undefined} rule
 */
function side(label, verdict, rule, cause = ruling(verdict, rule)) {
  const word = verdictWord(verdict.allowed);
  return element(
    "div",
    element("p.quiet", `${label} · `, element("code", verdict.version)),
    element("p", sign(verdict.allowed, verdict.allowed ? "yes" : "no"), " ", element("b", word)),
    element("p", cause),
  );
}

/**
 * @param {Entry} entry
 * @param {Answer} today
 */
function sameVerdictView({ record }, { explanation }) {
  const isSameCause = hasSameCause(record, explanation);
  const hasChanged = explanation.version !== record.version;
  return element(
    "p.quiet.unchanged",
    hasChanged && "Today's policy gives the same verdict. The groups and steps here are today's. ",
    !isSameCause && `In the replay: ${ruling(explanation, decidingRule(explanation))}`,
  );
}

/**
 * @param {Entry} entry
 * @param {Answer} today
 */
function changeView({ record }, today) {
  const { explanation } = today;
  const cause = today.missedGrant ? words.cause(today) : undefined;
  const hasChanged = explanation.version !== record.version;
  const caveat = hasChanged
    ? "The steps below are today's policy, at the time of the request. " +
      "It sees only the caller, headers and claims that were recorded then."
    : "The policy reads a header that is never recorded, such as a cookie. The steps below lack it.";
  return element(
    "section.notice.changed",
    element("h3", hasChanged ? "The policy has changed since" : "The replay differs"),
    element(
      "div.pair",
      side("Then", record, record.rule),
      side("Today", explanation, decidingRule(explanation), cause),
    ),
    element("p.quiet", caveat),
  );
}

/**
 * @param {Entry} entry
 * @param {Answer | null} candidate
 */
function shadowView({ record }, candidate) {
  const { shadow } = record;
  if (!shadow?.change) return null;
  const isSame = candidate?.explanation.version === shadow.version;
  const label = isSame ? "The shadow policy's steps" : "The steps of today's shadow policy";
  return element(
    "section.notice.shadow",
    element("h3", `Under the shadow policy the caller ${shadow.change} access`),
    element("div.pair", side("Served", record, record.rule), side("Shadow", shadow, shadow.rule)),
    candidate && folded(label, stepsView(candidate.explanation)),
  );
}
