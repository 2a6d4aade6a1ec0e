// Keeps the page up to date while it is in view, and sends what is typed into it.

import { broadcast, get, readLog, signIn } from "./api.js";
import { byId, show } from "./dom.js";
import { drawOverlay } from "./overlay.js";
import { showDeliveries, showEvidence, showHealth, showMembers, showStatus } from "./panels.js";

const recent = 50;
const refreshMs = 1500;

let source; // whose routes are drawn: at first this member's, and "" for nobody's
let deliveries = [];
let hurried = false;
let wake = () => {};

function refreshNow() {
  hurried = true;
  wake();
}

async function refresh() {
  const [status, members, topology, evidence] = await Promise.all(["status", "members", "topology", "evidence"].map((name) => get(name)));
  source ??= status.name;
  const routes = topology.nodes.includes(source) ? await get("routes", { source }).catch(() => null) : null;
  if (deliveries.at(-1)?.cursor > status.log.cursor) deliveries = []; // the log may be a new one
  const after = Math.max(deliveries.at(-1)?.cursor ?? 0, status.log.cursor - recent, status.log.trimmed);
  if (after < status.log.cursor) deliveries = deliveries.concat(await readLog(after)).slice(-recent);
  const state = { status, members, topology, evidence, routes, deliveries };
  for (const draw of [showStatus, drawOverlay, showMembers, showDeliveries, showEvidence]) draw(state);
}

async function follow() {
  for (;;) {
    const began = performance.now();
    hurried = false;
    try {
      await refresh();
      document.body.className = "";
    } catch (error) {
      showHealth("out of touch", [error.message]);
      document.body.className = "stale";
    }
    if (hurried) continue;
    // A large or busy cluster is asked less often, and a hidden page asks nothing.
    let timer;
    await new Promise((resolve) => {
      wake = resolve;
      timer = setTimeout(() => document.hidden || resolve(), Math.min(15000, Math.max(refreshMs, 5 * (performance.now() - began))));
    });
    clearTimeout(timer);
  }
}

async function send(event) {
  event.preventDefault();
  const report = (text, kind) => {
    show("outcome", text);
    byId("outcome").className = `quiet ${kind}`;
  };
  byId("send").disabled = true;
  report("sending…", "");
  try {
    const sent = await broadcast(byId("message").value, { guarantee: byId("guarantee").value, topic: byId("topic").value, timeout: "15s" });
    report({ signed: "on this member's disk", reliable: "certified", ordered: `committed at position ${sent.position}` }[sent.guarantee], "good");
    byId("message").value = "";
    refreshNow();
  } catch (error) {
    report(error.message, "bad");
  }
  byId("send").disabled = false;
}

function choose(name) {
  source = name;
  refreshNow();
}

byId("broadcast").addEventListener("submit", send);
byId("source").addEventListener("change", (event) => choose(event.target.value));
byId("overlay").addEventListener("click", (event) => {
  const name = event.target.closest(".member")?.dataset.source;
  if (name) choose(name === source ? "" : name);
});
document.addEventListener("visibilitychange", () => document.hidden || refreshNow());

// A spent ticket needs no report of its own: the first call fails for the same reason.
const enter = () => signIn().catch(() => {});
window.addEventListener("hashchange", () => enter().then(refreshNow));
await enter();
follow();
