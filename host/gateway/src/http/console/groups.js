// The operator's page of groups: a list, and a form that makes, changes, suspends or removes one.

import { change, mistake } from "./change.js";
import { PATIENCE, Refusal, request, segment } from "./host.js";
import { byId, chosen, fill, inputById, link, make, onSubmit } from "./page.js";

/**
 * @typedef {{ name: string, source: string, state: string }} Group
 * @typedef {{ service: string, reasons: string[], stopped: boolean }} Over
 * @typedef {{ created: boolean, over: Over[], warnings: string[] }} Saved
 */

const PAGE = 100;
/** @type {Record<string, string>} */
const SOURCES = { file: "the config file", store: "the store", implicit: "no settings" };

const [name, toml, enforce, confirmation, purge] = ["name", "toml", "enforce", "confirm", "purge"].map(
  (field) => inputById(`group-${field}`),
);
const outcome = byId("group-outcome");

let [after, last] = ["", ""];
/**
 * The name in the URL that the form was filled for, and that group if it exists.
 * @type {{ name: string | null, group: Group | null } | undefined}
 */
let shown;

export async function refreshGroups() {
  const { groups, next } = /** @type {{ groups: Group[], next: string | null }} */ (
    await request(`admin/groups?after=${encodeURIComponent(after)}`, { patience: PATIENCE })
  );
  const page = groups.slice(0, PAGE);
  fill(byId("groups"), ...page.map(row));
  page.forEach((it, at) =>
    byId("groups").children[at].classList.toggle("chosen", it.name === chosen("group")),
  );
  last = page.at(-1)?.name ?? "";
  byId("first-groups").hidden = after === "";
  byId("next-groups").hidden = next === null && groups.length <= PAGE;

  const listed = groups.find((it) => it.name === chosen("group"));
  if (shown?.name !== chosen("group")) await fillForm(chosen("group"));
  else if (listed) showState(listed);
}

/** @param {Group} group */
function row({ name, source, state }) {
  return make(
    "tr",
    {},
    make("td", { className: "name" }, link({ page: "groups", group: name }, name)),
    make("td", { className: state }, `● ${state}`),
    make("td", {}, SOURCES[source]),
    make("td", {}, link({ page: "usage", group: name }, "usage")),
  );
}

/** @param {string | null} wanted */
async function fillForm(wanted) {
  let [group, failure] = [/** @type {Group & { toml: string } | null} */ (null), ""];
  try {
    if (wanted !== null)
      group = /** @type {Group & { toml: string }} */ (await request(path(wanted), { patience: PATIENCE }));
  } catch (error) {
    if (!(error instanceof Refusal)) throw error;
    failure = error.message;
  }
  if (wanted !== chosen("group") || shown?.name === wanted) return;
  shown = { name: wanted, group };
  [name.value, toml.value, confirmation.value] = [wanted ?? "", group?.toml ?? "", ""];
  enforce.checked = purge.checked = false;
  Object.assign(outcome, { textContent: failure, className: "failed", hidden: failure === "" });
  showState(group);
}

/** @param {Group | null} group */
function showState(group) {
  if (shown) shown.group = group;
  fill(byId("group-title"), group === null ? "New group" : `Group ${group.name}`);
  byId("group-naming").hidden = group !== null;
  byId("group-actions").hidden = group === null || group.name === "default";
  toml.readOnly = group?.source === "file";
  byId("group-saving").hidden = byId("group-removal").hidden = toml.readOnly;
  byId("group-in-file").hidden = !toml.readOnly;
  fill(byId("group-suspend"), group?.state === "active" ? "Suspend" : "Resume");
}

/**
 * Goes to `group`, and leaves the outcome of the change that led there on the page.
 * @param {Group | null} group
 */
function moveTo(group) {
  shown = { name: group?.name ?? null, group };
  location.hash = `${new URLSearchParams({ page: "groups", ...(group && { group: group.name }) })}`;
  showState(group);
}

/** @param {string} group */
function path(group) {
  return `admin/groups/${segment(group)}`;
}

async function save() {
  const [own, old] = [name.value.trim(), shown?.group];
  if (!old && (await hasSettings(own)))
    throw mistake(`there is a group \`${own}\` already; choose it in the list to change it`);
  const put = { method: "PUT", body: toml.value };
  const saved = /** @type {Saved} */ (await request(`${path(own)}?enforce=${enforce.checked}`, put));
  if (!old) moveTo({ name: own, source: "store", state: "active" });
  const over = saved.over.map(({ service, reasons, stopped }) =>
    [`${service} is over it, and ${stopped ? "was stopped" : "still runs"}:`, ...reasons].join("\n  "),
  );
  const warnings = saved.warnings.map((it) => `warning: ${it}`);
  return [[`${saved.created ? "Made" : "Saved"} ${own}.`, ...over, ...warnings].join("\n")];
}

/** @param {string} group */
async function hasSettings(group) {
  try {
    const { source, state } = /** @type {Group} */ (await request(path(group), {}));
    return source !== "implicit" && state !== "removed";
  } catch (error) {
    if (error instanceof Refusal && error.kind === "not-bound") return false;
    throw error;
  }
}

/** @param {Group} group */
async function suspendOrResume(group) {
  const isActive = group.state === "active";
  await request(`${path(group.name)}/${isActive ? "suspend" : "resume"}`, { method: "POST" });
  if (shown?.name === group.name) showState({ ...group, state: isActive ? "suspended" : "active" });
  return [`${isActive ? "Suspended" : "Resumed"} ${group.name}.`];
}

/** @param {Group} group */
async function makeToken(group) {
  const made = /** @type {{ name: string, token: string }} */ (
    await request(`${path(group.name)}/tokens`, { body: "{}" })
  );
  return [`The token \`${made.name}\` of ${group.name}, which is shown only now:\n${made.token}`];
}

/** @param {Group} group */
async function remove(group) {
  if (confirmation.value.trim() !== group.name)
    throw mistake(`to remove the group, type its name, \`${group.name}\``);
  const isPurge = purge.checked;
  await request(`${path(group.name)}?purge=${isPurge}`, { method: "DELETE" });
  name.value = toml.value = confirmation.value = "";
  purge.checked = false;
  moveTo(null);
  name.focus();
  return [`Removed ${group.name}, and ${isPurge ? "purged" : "kept"} its data.`];
}

/**
 * @param {string} doing
 * @param {(group: Group) => Promise<string[]>} work
 */
function onShownGroup(doing, work) {
  return (/** @type {MouseEvent | void} */ click) => {
    const group = shown?.group;
    // The second half of a double click would undo a suspension.
    if (group && !(click && click.detail > 1)) change(outcome, doing, () => work(group));
  };
}

onSubmit(byId("group-form"), () => change(outcome, "Saving…", save));
onSubmit(byId("group-removal"), onShownGroup("Removing…", remove));
byId("group-suspend").addEventListener("click", onShownGroup("Working…", suspendOrResume));
byId("group-token").addEventListener("click", onShownGroup("Working…", makeToken));
byId("first-groups").addEventListener("click", () => (after = ""));
byId("next-groups").addEventListener("click", () => (after = last));
