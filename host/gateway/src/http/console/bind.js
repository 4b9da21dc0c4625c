// The page that binds a component, from a file or from a URL.

import { change, mistake } from "./change.js";
import { Refusal, details, request, segment } from "./host.js";
import { byId, inputById, link, onSubmit } from "./page.js";

/** @typedef {{ digest: string, warnings: string[], changes: string[] }} Bound */

const [name, file, url, group, mode, policy, replace] = [
  "name",
  "file",
  "url",
  "group",
  "mode",
  "policy",
  "replace",
].map((field) => inputById(`bind-${field}`));

/** @param {import("./host.js").User} user */
export function refreshBind(user) {
  byId("bind-grouping").hidden = user.group !== null;
  if (user.group === null || group.value === user.group) return;
  group.value = user.group;
  name.value = `${user.group}/`;
}

async function bind() {
  const [service, code] = [name.value.trim(), file.files?.[0]];
  const path = `admin/services/${segment(service)}`;
  if (!code && url.value.trim() === "") throw mistake("choose a file, or give a URL");
  const options = {
    codebase: code ? await upload(code, service) : url.value.trim(),
    group: group.value.trim() || undefined,
    mode: mode.value || undefined,
    policy: policy.value.trim() === "" ? undefined : policy.value,
    replace: replace.checked,
  };
  const bound = /** @type {Bound} */ (
    await request(path, { method: "PUT", body: JSON.stringify(options) })
  );
  const notes = [...bound.changes, ...bound.warnings.map((it) => `warning: ${it}`)];
  return ["Bound ", link({ service }, service), [` to ${bound.digest}`, ...notes].join("\n")];
}

/**
 * Code belongs to one group: the one that is named, or else that of the service that it replaces.
 * @param {File} code
 * @param {string} service
 */
async function upload(code, service) {
  const unlessAbsent = (/** @type {unknown} */ error) => {
    if (!(error instanceof Refusal && error.kind === "not-bound")) throw error;
  };
  const old = replace.checked ? await details(service).catch(unlessAbsent) : undefined;
  const owner = group.value.trim() || (old?.service.group ?? "default");
  const body = await code.arrayBuffer().catch(() => {
    throw mistake(`${code.name} has changed or gone since it was chosen; choose it again`);
  });
  const stored = await request(`admin/groups/${segment(owner)}/code`, { body });
  return /** @type {{ digest: string }} */ (stored).digest;
}

// The code comes from one place, so each of the two fields clears the other.
file.addEventListener("change", () => (url.value = ""));
url.addEventListener("input", () => (file.value = ""));
onSubmit(byId("bind-form"), () => change(byId("bind-outcome"), "Fetching and compiling…", bind));
