// The figures and tables around the picture.

import { byId, html, shorten, show } from "./dom.js";

const count = (n) => n.toLocaleString("en");
const cell = (text, kind = "") => html("td", { class: kind, title: text }, text);
const badge = (text, kind = text) => html("span", { class: `badge ${kind}` }, text);

function size(bytes) {
  const power = Math.min(3, Math.floor(Math.log2(Math.max(bytes, 1)) / 10));
  return `${+(bytes / 1024 ** power).toFixed(1)} ${["B", "KiB", "MiB", "GiB"][power]}`;
}

export function showHealth(label, problems) {
  show("health", label);
  byId("health").className = `badge ${problems.length ? "bad" : "good"}`;
  show("problems", problems.map((problem) => html("li", {}, problem)));
}

export function showStatus({ status, topology, members }) {
  const { pbft } = status;
  document.title = `${status.name} · peerd`;
  show("self", status.name);
  show("about", `cluster ${status.cluster.slice(0, 8)} · version ${status.version}`);
  showHealth(!status.ready ? "not ready" : status.problems.length ? "degraded" : "ready", status.problems);
  const figure = (name, value, note, wrong) => html("div", {},
    html("dt", { class: "quiet" }, name),
    html("dd", { class: wrong ? "value bad" : "value" }, value),
    html("dd", { class: "quiet" }, note));
  const liveReplicas = members.filter((m) => m.replica && m.state === "alive").length;
  show("figures",
    figure("Live members", count(status.members), `${count(status.links)} links, diameter ${topology.diameter}`),
    figure("Faults tolerated", `${status.faults_tolerated} of ${status.faults}`,
      `connectivity ${topology.connectivity}, λ₂ ${topology.lambda2.toFixed(2)}`, status.faults_tolerated < status.faults),
    figure("Live replicas", `${liveReplicas} of ${pbft.replicas.length}`, `a quorum is ${pbft.quorum}`, !pbft.has_quorum),
    figure("pBFT view", count(pbft.view), `primary ${pbft.primary}`),
    figure("pBFT height", count(pbft.height), `${count(pbft.committed)} ordered`),
    figure("Delivered", count(status.log.cursor), `${size(status.log.bytes)} held`));
}

export function showMembers({ status, members, routes }) {
  const states = Map.groupBy(members, (m) => m.state);
  show("member-summary", [...states].map(([state, those]) => `${those.length} ${state}`).join(", "));
  const colours = { alive: "good", down: "bad", revoked: "bad", left: "quiet" };
  // Those in trouble come first.
  const sorted = ["down", "alive", "left", "revoked"].flatMap((state) => states.get(state) ?? []);
  show("members", sorted.map((m) => {
    const tags = Object.entries(m.tags ?? {}).map((pair) => pair.join("="));
    return html("tr", { class: m.name === routes?.source ? "chosen" : "" },
      html("td", { title: [m.name, m.peer_id, ...m.addresses].join("\n") }, m.name),
      html("td", {}, badge(m.state, colours[m.state])),
      html("td", {}, m.name === status.pbft.primary ? badge("primary") : m.replica ? badge("replica") : ""),
      cell(count(m.degree), "number"),
      html("td", { title: tags.join("\n") }, ...tags.map((tag) => html("span", { class: "tag" }, tag))));
  }));
  show("source", html("option", { value: "" }, "nobody"),
    (states.get("alive") ?? []).map((m) => html("option", { value: m.name }, m.name)));
  if (byId("source").value !== (routes?.source ?? "")) byId("source").value = routes?.source ?? "";
}

export function showDeliveries({ deliveries }) {
  const rows = deliveries.toReversed().map((entry) => html("tr", {},
    cell(entry.time ? new Date(entry.time).toLocaleTimeString("en-GB") : "", "quiet"),
    cell(entry.source),
    html("td", {}, entry.gap ? badge("gap", "bad") : badge(entry.guarantee)),
    cell(entry.topic, "quiet"),
    entry.gap ? cell(`at least ${entry.gap.lost} lost: ${entry.gap.reason}`, "bad")
      : entry.text === undefined ? cell(`${size(entry.size)}: peerctl fetch ${entry.id}`, "quiet")
        : cell(shorten(entry.text, 500), "payload")));
  show("deliveries", rows.length ? rows : html("tr", {}, html("td", { class: "quiet", colspan: 5 }, "Nothing has been delivered yet.")));
}

const lies = {
  equivocation: "two different messages under one id",
  double_spend: "two different transfers with one number",
  two_records: "two different directory records with one version",
};

export function showEvidence({ evidence }) {
  const items = evidence.map((proof) => html("li", {},
    html("strong", { class: "bad" }, proof.accused), ` signed ${lies[proof.kind] ?? lies.equivocation}. `,
    html("span", { class: "quiet" }, "“peerctl evidence” has the proof.")));
  show("evidence", items.length ? items : html("li", { class: "quiet" }, "No member has been caught equivocating."));
}
