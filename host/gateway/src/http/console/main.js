// Signing in, choosing a page, and the loop that keeps that page current.

import { refreshBind } from "./bind.js";
import { choose, refreshDetails } from "./details.js";
import { refreshGroups } from "./groups.js";
import { Refusal, describeFailure, identify, overview, token } from "./host.js";
import { byId, chosen, fill, inputById, make, moment, pause, size } from "./page.js";
import { doubtServices, refreshServices } from "./services.js";
import { refreshUsage } from "./usage.js";

/**
 * @typedef {import("./host.js").User} User
 * @typedef {{ roles: User["role"][], refresh: (user: User) => unknown }} Page
 */

const PERIOD = 1000;

/** @type {Record<string, Page>} */
const PAGES = {
  services: {
    roles: ["operator", "tenant", "monitor"],
    refresh: (user) => refreshServices(user).then(refreshDetails),
  },
  groups: { roles: ["operator"], refresh: refreshGroups },
  usage: { roles: ["operator", "tenant", "monitor"], refresh: refreshUsage },
  bind: { roles: ["operator", "tenant"], refresh: refreshBind },
};

/** @type {User | null} */
let user = null;
/** Why the last token was dropped, kept across the reload that clears all that it showed. */
const REFUSAL = "farcall-refusal";

/** @param {"sign-in" | "console"} view */
function show(view) {
  const isNew = byId(view).hidden;
  byId("sign-in").hidden = view !== "sign-in";
  byId("console").hidden = byId("pages").hidden = byId("sign-out").hidden = view !== "console";
  if (isNew) byId(view === "sign-in" ? "token" : "console").focus();
}

/**
 * Shows the page that the URL names, if it is one for this user, and returns it.
 * @param {User} user
 */
function showPage({ role }) {
  const allowed = Object.keys(PAGES).filter((name) => PAGES[name].roles.includes(role));
  const current = allowed.find((name) => name === chosen("page")) ?? "services";
  for (const name of Object.keys(PAGES)) {
    byId(`to-${name}`).hidden = !allowed.includes(name);
    byId(`to-${name}`).ariaCurrent = name === current ? "page" : null;
    byId(`page-${name}`).hidden = name !== current;
  }
  choose(current === "services" && role !== "monitor" ? chosen("service") : null);
  return PAGES[current];
}

/** @param {string} text */
function warn(text) {
  fill(byId("trouble"), text);
  byId("trouble").hidden = text === "";
}

async function refreshOverview() {
  const host = await overview();
  const facts = [host.version, `since ${moment(host.started)}`, `instances: ${host.instances}`];
  if (host.memory !== null) facts.push(`memory: ${size(host.memory)}`);
  fill(byId("overview"), facts.join(" · "));
  byId("cluster").hidden = host.cluster === null;
  if (host.cluster !== null) showCluster(host.cluster);
}

/** @param {import("./host.js").Cluster} cluster */
function showCluster(cluster) {
  const doubt = cluster["in-touch"] ? "" : ", when this host was last in touch with etcd";
  fill(byId("cluster-name"), `Cluster ${cluster.name}${doubt}`);
  const rows = cluster.hosts.map((host) => {
    const staying = host.unreachable ? "unreachable" : "serving";
    const state = `${host.leaving ? "leaving" : staying}${host["is-this"] ? " (this host)" : ""}`;
    const cells = [host.address, `${host.shards}`, state].map((text) => make("td", {}, text));
    return make("tr", {}, ...cells);
  });
  fill(byId("hosts"), ...rows);
}

async function refresh() {
  const shown = token.get();
  try {
    user ??= await identify();
    const page = showPage(user);
    show("console");
    await refreshOverview();
    await page.refresh(user);
    document.body.classList.remove("stale");
    warn("");
  } catch (error) {
    if (token.get() !== shown) return;
    if (error instanceof Refusal && error.kind === "denied") return refuseToken(error);
    document.body.classList.add("stale");
    doubtServices();
    fill(byId("overview"), "");
    byId("hosts").querySelectorAll("td:last-child").forEach((cell) => (cell.textContent = "unknown"));
    warn(`${describeFailure(error)}${user ? "\nWhat is shown below may be out of date." : ""}`);
  }
}

/** @param {Refusal} refusal */
function refuseToken(refusal) {
  const why = `The host does not accept that token.\n${refusal.message.split("\n")[0]}`;
  if (user !== null) {
    sessionStorage.setItem(REFUSAL, why);
    return signOut();
  }
  token.forget();
  show("sign-in");
  warn(why);
}

function signOut() {
  token.forget();
  // The next to sign in may have no right to the chosen service.
  history.replaceState(null, "", location.pathname);
  location.reload();
}

byId("sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  token.set(inputById("token").value.trim());
  inputById("token").value = "";
  refresh();
});
byId("sign-out").addEventListener("click", signOut);
addEventListener("hashchange", () => token.get() !== null && refresh());

warn(sessionStorage.getItem(REFUSAL) ?? "");
sessionStorage.removeItem(REFUSAL);
if (token.get() === null) show("sign-in");
for (;;) {
  if (token.get() !== null && !document.hidden) await refresh();
  await pause(PERIOD);
}
