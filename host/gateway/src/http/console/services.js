// The table of services. Its charts are of what this page has seen: the host keeps only totals.

import { status } from "./host.js";
import { byId, chosen, duration, fill, inputById, link, make, moment, rate, size, svg } from "./page.js";

/**
 * @typedef {import("./host.js").Service} Service
 * @typedef {import("./host.js").User} User
 */

const PAGE = 100;
const SAMPLES = 48;
const [WIDTH, HEIGHT] = [96, 24];
/** A rate over a shorter time would be mostly noise. */
const SHORTEST_SAMPLE = 500;

class Chart {
  /** @type {number[]} */
  samples = [];
  area = svg("polygon");
  line = svg("polyline");
  figure = make("span", {}, "–");

  /**
   * @param {string} className
   * @param {(value: number) => string} word
   */
  constructor(className, word) {
    const frame = { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, "aria-hidden": "true" };
    const picture = svg("svg", frame, this.area, this.line);
    this.cell = make("td", { className }, picture, this.figure);
    this.word = word;
  }

  /** @param {number | null} value */
  add(value) {
    this.samples = [...this.samples.slice(1 - SAMPLES), value ?? 0];
    const peak = Math.max(...this.samples);
    const x = (/** @type {number} */ at) =>
      (WIDTH * (SAMPLES - this.samples.length + at)) / (SAMPLES - 1);
    const points = this.samples.map(
      (y, at) => `${x(at)},${HEIGHT - 1 - ((HEIGHT - 4) * y) / (peak || 1)}`,
    );
    this.line.setAttribute("points", points.join(" "));
    this.area.setAttribute("points", `${x(0)},${HEIGHT} ${points.join(" ")} ${WIDTH},${HEIGHT}`);
    this.cell.title = `peak: ${this.word(peak)}`;
    fill(this.figure, value === null ? "–" : this.word(value));
  }
}

class Row {
  state = make("td", {});
  group = make("td", {});
  placement = make("td", {});
  calls = new Chart("calls", rate);
  errors = new Chart("errors", rate);
  latency = new Chart("latency", duration);
  memory = new Chart("memory", size);
  totalErrors = make("td", { className: "total-errors" });
  lastFailure = make("td", { className: "last-failure failed" });
  time = performance.now();

  /**
   * @param {Service} service
   * @param {User} user
   */
  constructor(service, user) {
    // A monitor may not read a service in full.
    const name =
      user.role === "monitor"
        ? make("span", {}, service.name)
        : link({ service: service.name }, service.name);
    const charts = [this.calls, this.errors, this.latency, this.memory].map((chart) => chart.cell);
    const facts = [make("td", { className: "name" }, name), this.state, this.group, this.placement];
    this.element = make("tr", {}, ...facts, ...charts, this.totalErrors, this.lastFailure);
    this.last = service;
    this.memory.add(service.memory);
  }

  /** @param {Service} service */
  update(service) {
    this.state.className = service.state;
    fill(this.state, `● ${service.state}`, service.instances > 1 ? ` ×${service.instances}` : "");
    fill(this.group, service.group);
    fill(this.placement, service.placement ?? "");
    this.placement.hidden = byId("placement").hidden = service.placement === null;
    const failure = service["last-failure"];
    fill(this.totalErrors, `${service.errors}`);
    fill(this.lastFailure, failure ? `${failure.kind} at ${moment(failure.time)}` : "");
    this.lastFailure.title = failure?.message ?? "";
    const elapsed = performance.now() - this.time;
    if (elapsed < SHORTEST_SAMPLE) return;
    // Totals start again when a host restarts.
    const last = service.calls < this.last.calls ? service : this.last;
    const calls = service.calls - last.calls;
    this.calls.add((1000 * calls) / elapsed);
    this.errors.add((1000 * (service.errors - last.errors)) / elapsed);
    this.latency.add(calls === 0 ? null : (service.latency.sum - last.latency.sum) / calls);
    this.memory.add(service.memory);
    [this.last, this.time] = [service, performance.now()];
  }
}

const prefix = inputById("prefix");
/** @type {Map<string, Row>} */
let rows = new Map();
let after = "";

/** @param {User} user */
export async function refreshServices(user) {
  const start = prefix.value.trim();
  const own = user.group === null ? "" : `${user.group}/`;
  // The names of others are as good as absent, and asking for them would be refused.
  const services = start.startsWith(own) || own.startsWith(start) ? await readPage(start) : [];
  const shown = services.slice(0, PAGE);
  rows = new Map(
    shown.map((service) => [service.name, rows.get(service.name) ?? new Row(service, user)]),
  );
  shown.forEach((service) => rows.get(service.name)?.update(service));
  rows.forEach((row, name) => row.element.classList.toggle("chosen", name === chosen("service")));

  const [body, elements] = [byId("services"), [...rows.values()].map((row) => row.element)];
  const isSame =
    elements.length === body.children.length &&
    elements.every((it, at) => it === body.children[at]);
  if (!isSame) body.replaceChildren(...elements);
  const none = after === "" ? "No services are bound." : "There are no more services.";
  fill(byId("no-services"), start === "" ? none : `No name starts with “${start}”.`);
  byId("no-services").hidden = shown.length > 0;
  byId("first-page").hidden = after === "";
  byId("next-page").hidden = services.length <= PAGE;
}

/** Stops saying what the services are doing, since the host has stopped telling. */
export function doubtServices() {
  for (const { state } of rows.values()) {
    state.className = "quiet";
    fill(state, "● unknown");
  }
}

/**
 * More than a page, if there is more.
 * @param {string} start
 */
async function readPage(start) {
  /** @type {Service[]} */
  const services = [];
  for (let /** @type {string | null} */ next = after; next !== null && services.length <= PAGE;) {
    const page = await status(start, next);
    services.push(...page.services);
    next = page.next;
  }
  return services;
}

prefix.addEventListener("input", () => (after = ""));
byId("first-page").addEventListener("click", () => (after = ""));
byId("next-page").addEventListener("click", () => (after = [...rows.keys()].at(-1) ?? ""));
