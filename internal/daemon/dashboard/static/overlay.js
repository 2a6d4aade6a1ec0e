// The picture of the overlay.

import { byId, shorten, show, svg } from "./dom.js";
import { layOut } from "./layout.js";

// Beyond these, labels and plain links would hide the rest.
const mostLabels = 64;
const mostLinks = 3000;

// arc bends to one side, so that it does not run through the members in line with
// its ends, and stops short of the member that it leads to.
function arc(from, to, bend, gap, attributes) {
  const via = { x: (from.x + to.x) / 2 - bend * (to.y - from.y), y: (from.y + to.y) / 2 + bend * (to.x - from.x) };
  const short = gap / Math.max(gap, Math.hypot(to.x - via.x, to.y - via.y), 1);
  const end = { x: to.x + short * (via.x - to.x), y: to.y + short * (via.y - to.y) };
  const point = ({ x, y }) => `${x.toFixed(1)} ${y.toFixed(1)}`;
  return svg("path", { d: `M${point(from)}Q${point(via)} ${point(end)}`, ...attributes });
}

function drawMember(name, { x, y }, radius, labelled, { status, evidence, routes }) {
  const roles = [
    status.pbft.replicas.includes(name) && "replica",
    status.pbft.primary === name && "primary",
    evidence.some((proof) => proof.accused === name) && "accused",
  ].filter(Boolean);
  const member = svg("g", { class: ["member", ...roles].join(" "), transform: `translate(${x} ${y})`, "data-source": name });
  member.append(svg("title", {}, [name, ...roles].join(", ")));
  if (routes?.source === name) member.append(svg("circle", { class: "halo", r: radius + 7 }));
  member.append(svg("circle", { r: radius }));
  if (labelled) member.append(svg("text", { y: radius + 15 }, shorten(name, 16)));
  return member;
}

export function drawOverlay(state) {
  const { status, topology, routes } = state;
  const { places, bubbles } = layOut(topology);
  const radius = Math.max(3, Math.min(11, 60 / Math.sqrt(places.size)));
  const tree = Object.entries(topology.parents ?? {});
  const ring = topology.ring_edges ?? [];
  // The answers were not given at one instant, so a name may have no place.
  const arcs = (pairs, bend, gap, kind) => pairs.filter((pair) => pair.every((name) => places.has(name)))
    .map(([from, to]) => arc(places.get(from), places.get(to), bend, gap, { class: kind(from) }));
  show("drawing",
    bubbles.map(({ x, y, radius: r }) => svg("circle", { class: "group", cx: x, cy: y, r })),
    arcs(topology.edges.length <= mostLinks ? topology.edges : [], 0.08, 0, () => "link"),
    arcs(ring.length <= mostLinks ? ring : [], 0.08, 0, () => "ring"),
    arcs(tree, 0, 0, () => "tree"),
    arcs(routes?.routes ?? [], 0.12, radius + 3, (from) => (from === routes.source ? "route" : "route relayed")),
    bubbles.map(({ x, y, id }) => svg("text", { class: "group-id", x, y: y + 5 }, id || "all")),
    [...places].map(([name, place]) => drawMember(name, place, radius, places.size <= mostLabels, state)));

  const titles = { expander: "Tree and expander", debruijn: "De Bruijn groups", fixed: "Fixed topology" };
  show("overlay-title", titles[status.overlay]);
  byId("tree-key").hidden = tree.length === 0;
  byId("ring-key").hidden = ring.length === 0;
  const cost = routes && `${routes.routes.length} messages a broadcast`;
  show("route-summary", !routes ? "" : routes.flooding ? `${cost}, flooded` : `${cost}, tolerating f = ${routes.faults_tolerated}`);
}
