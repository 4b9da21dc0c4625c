// The page of usage: a chart of each figure over time, and a table of who used it.

import { describeFailure, isFinal, usage } from "./host.js";
import { amount, byId, chosen, duration, fill, link, make, size, svg } from "./page.js";

/**
 * @typedef {Awaited<ReturnType<typeof usage>>} Lines
 * @typedef {{ by: string, step: number, count: number }} Period
 * @typedef {{ key: string, title: string, word: (value: number) => string }} Figure
 */

const [HOUR, DAY] = [3_600_000, 86_400_000];
/** In the order of the page's choices. */
const PERIODS = [
  { by: "hour", step: HOUR, count: 24 },
  { by: "hour", step: HOUR, count: 7 * 24 },
  { by: "day", step: DAY, count: 30 },
  { by: "day", step: DAY, count: 90 },
];
/** @type {Figure[]} */
const FIGURES = [
  { key: "calls", title: "Calls", word: amount },
  { key: "errors", title: "Errors", word: amount },
  { key: "cpu-ms", title: "CPU", word: (ms) => duration(1000 * ms) },
  { key: "memory-mib-seconds", title: "Memory", word: (it) => `${amount(it)} MiB·s` },
  { key: "bytes-in", title: "Bytes in", word: size },
  { key: "bytes-out", title: "Bytes out", word: size },
  { key: "requests-out", title: "Requests out", word: amount },
  { key: "state-bytes", title: "State", word: size },
];
const HEIGHT = 100;
const MOST_LINES = 200;
/** A report reads many rows, so it is asked for less often than the status is. */
const BETWEEN_READS = 10_000;

const periods = /** @type {HTMLSelectElement} */ (byId("period"));
/** What was last asked for, and when to ask for it again. */
let asked = { view: "", again: 0 };

/** @param {import("./host.js").User} user */
export function refreshUsage(user) {
  const group = user.group ?? chosen("group");
  const view = JSON.stringify([group, periods.selectedIndex]);
  if (view === asked.view && performance.now() < asked.again) return;
  if (view !== asked.view) ["usage-charts", "usage-lines"].forEach((id) => fill(byId(id)));
  fill(byId("usage-title"), `Usage of ${group ?? "all groups"}`);
  byId("all-usage").hidden = group === null || user.group !== null;
  periods.onchange = () => refreshUsage(user);
  asked = { view, again: Infinity };
  // Not awaited: a long report must not keep the page from noticing that the host hangs.
  show(asked, group, PERIODS[periods.selectedIndex]);
}

/**
 * @param {{ view: string, again: number }} own
 * @param {string | null} group
 * @param {Period} period
 */
async function show(own, group, period) {
  const since = (Math.floor(Date.now() / period.step) - period.count + 1) * period.step;
  let failure = null;
  try {
    const totals = await usage(group, since, group === null ? null : "service");
    if (own !== asked) return;
    showTable(totals, group === null ? "Group" : "Service");
    const lines = await usage(group, since, period.by);
    if (own !== asked) return;
    byId("usage-charts").replaceChildren(...FIGURES.map((it) => chart(it, lines, since, period)));
  } catch (error) {
    failure = error;
  }
  if (own !== asked) return;
  if (!isFinal(failure)) own.again = performance.now() + BETWEEN_READS;
  fill(byId("usage-failure"), failure === null ? "" : describeFailure(failure));
  byId("usage-failure").hidden = failure === null;
}

/**
 * @param {Figure} figure
 * @param {Lines} lines
 * @param {number} since
 * @param {Period} period
 */
function chart({ key, title, word }, lines, since, { by, step, count }) {
  const values = Array.from({ length: count }, () => 0);
  for (const line of lines) {
    // The host's clock may be ahead of this one.
    values[Math.min(count - 1, (Number(line.start) - since) / step)] += Number(line[key]);
  }
  const peak = Math.max(...values);
  const when = (/** @type {number} */ at) => {
    const time = new Date(since + at * step).toISOString();
    return by === "day" ? time.slice(0, 10) : `${time.slice(5, 10)} ${time.slice(11, 16)}`;
  };
  const bars = values.flatMap((value, at) => {
    const height = Math.max(1, (HEIGHT * value) / peak);
    const tip = svg("title", {}, `${when(at)} UTC: ${word(value)}`);
    return value > 0 ? svg("rect", { x: at + 0.1, y: HEIGHT - height, width: 0.8, height }, tip) : [];
  });
  // State is a size, and not a sum over time.
  const total = key === "state-bytes" ? values[count - 1] : values.reduce((sum, it) => sum + it);
  const about = `${title} by the ${by}, with a peak of ${word(peak)}`;
  const frame = { viewBox: `0 0 ${count} ${HEIGHT}`, preserveAspectRatio: "none" };
  const axis = [when(0), `peak ${word(peak)}`, when(count - 1)].map((it) => make("span", {}, it));
  return make(
    "figure",
    { className: key },
    make("figcaption", {}, title, make("strong", {}, word(total))),
    svg("svg", { ...frame, role: "img", "aria-label": about }, ...bars),
    make("div", { className: "axis quiet" }, ...axis),
  );
}

/**
 * @param {Lines} lines
 * @param {"Group" | "Service"} subject
 */
function showTable(lines, subject) {
  const heads = [subject, ...FIGURES.map(({ title }) => title)];
  fill(byId("usage-head"), make("tr", {}, ...heads.map((title) => make("th", {}, title))));
  lines.sort((one, other) => Number(other.calls) - Number(one.calls));
  const rows = lines.slice(0, MOST_LINES).map((line) => {
    const group = `${line.group}`;
    const name =
      subject === "Group" ? link({ page: "usage", group }, group) : make("span", {}, `${line.service}`);
    const cells = FIGURES.map(({ key, word }) =>
      make("td", { title: `${line[key]}` }, word(Number(line[key]))),
    );
    return make("tr", {}, make("td", { className: "name" }, name), ...cells);
  });
  fill(byId("usage-lines"), ...rows);
  const more = `These are the ${MOST_LINES} with the most calls. \`farcall usage\` lists all.`;
  fill(byId("usage-note"), lines.length === 0 ? "Nothing was used in this time." : more);
  byId("usage-note").hidden = lines.length > 0 && lines.length <= MOST_LINES;
}
