// The week grid: the hours in which a request is allowed, and each day's exact windows.

/** @import { Answer, Day, Hour, Week } from "./types.js" */
import { ask, show } from "./api.js";
import { button, element, having } from "./dom.js";

let zone = Intl.DateTimeFormat().resolvedOptions().timeZone;

/**
 * @param {Answer} answer
 * @param {(time: string) => unknown} tryAt
 */
export function weekView({ readsTime, requestText }, tryAt) {
  if (!readsTime) return null;
  const grid = element("div");
  let shift = 0;
  /** @param {number} weeks */
  function move(weeks) {
    shift += weeks;
    show(grid, async () =>
      gridView(await ask("week", { request: requestText, zone, shift }), tryAt),
    );
  }
  const zones = document.createElement("select");
  const names = new Set(["UTC", zone, ...Intl.supportedValuesOf("timeZone")]);
  zones.append(...[...names].map((name) => new Option(name, name, false, name === zone)));
  zones.addEventListener("change", () => {
    zone = zones.value;
    move(0);
  });
  move(0);
  const controls = element(
    "div.actions",
    having(zones, { "aria-label": "Time zone" }),
    button("Previous week", () => move(-1)),
    button("Next week", () => move(1)),
  );
  const heading = element("div.heading", element("h3", "When this request is allowed"), controls);
  return element("section.card.week", heading, grid);
}

/**
 * @param {Week} week
 * @param {(time: string) => unknown} tryAt
 */
function gridView({ days, askedHour, isSampled }, tryAt) {
  const scale = element(
    "div.scale",
    ["00", "06", "12", "18"].map((hour) => element("span", hour)),
  );
  const key = [
    ["all", "allowed"],
    ["part", "part of the hour"],
    ["none", "refused"],
    ["asked", "this request"],
  ].map(([kind, meaning]) => element("span", element(`i.hour.${kind}`), meaning));
  const sampled =
    "A condition computes with the time, so it was tried once a minute: a shorter window may be missed.";
  return [
    having(element("div.day", element("span"), scale), { "aria-hidden": "true" }),
    ...days.map((day, index) => dayView(day, askedHour - 24 * index, tryAt)),
    having(element("p.key.quiet", key), { "aria-hidden": "true" }),
    isSampled && element("p.quiet", sampled),
  ];
}

/**
 * @param {Day} day
 * @param {number} askedHour
 * @param {(time: string) => unknown} tryAt
 */
function dayView({ date, hours, windows, omitted }, askedHour, tryAt) {
  /** @type {Intl.DateTimeFormatOptions} */
  const format = { weekday: "short", day: "numeric", month: "short", timeZone: "UTC" };
  const cells = hours.map((hour, index) => {
    const cell = having(element(`i.hour.${fullness(hour)}`), { title: `${index}:00` });
    cell.classList.toggle("asked", index === askedHour);
    cell.addEventListener("click", () => hour.time && tryAt(hour.time));
    return cell;
  });
  // The windows say in words, and to the keyboard, what the cells show.
  const spans = windows.map(({ from, until, time }) =>
    button(`${from}–${until}`, () => tryAt(time)),
  );
  const note = omitted > 0 ? `and ${omitted} more` : windows.length === 0 && "never";
  return element(
    "div.day",
    element("span", new Date(date).toLocaleDateString("en-GB", format)),
    having(element("div.hours", cells), { "aria-hidden": "true" }),
    element("div.windows", spans, note && element("span.quiet", note)),
  );
}

/** @param {Hour} hour */
function fullness({ allowed, refused }) {
  if (allowed) return refused ? "part" : "all";
  return refused ? "none" : "skipped";
}
