// Where each member is drawn. Names are other members' text, so they key Maps and
// never objects.

export const centre = { x: 450, y: 305 };
const reach = { x: 400, y: 268 };

const around = (origin, turn, rx, ry = rx) => ({
  x: origin.x + rx * Math.sin(2 * Math.PI * turn),
  y: origin.y - ry * Math.cos(2 * Math.PI * turn),
});

export function layOut(topology) {
  const groups = Object.entries(topology.groups ?? {});
  if (groups.length) return inGroups(topology.nodes, groups);
  const parents = new Map(Object.entries(topology.parents ?? {}));
  return { places: parents.size ? asTree(topology.nodes, parents) : onRing(topology.nodes, centre, reach.x, reach.y), bubbles: [] };
}

const onRing = (names, origin, rx, ry) =>
  new Map(names.map((name, i) => [name, names.length > 1 ? around(origin, i / names.length, rx, ry) : origin]));

// asTree puts the root in the middle and each depth on a ring. Members report their
// own parents, so there may be several roots, or a cycle.
function asTree(names, parents) {
  const children = Map.groupBy(names, (name) => parents.get(name));
  const spots = new Map();
  let leaves = 0;
  const visit = (name, depth) => {
    if (spots.has(name)) return;
    const spot = { depth, first: leaves };
    spots.set(name, spot);
    for (const child of children.get(name) ?? []) visit(child, depth + 1);
    if (leaves === spot.first) leaves++;
    spot.middle = (spot.first + leaves) / 2;
  };
  const roots = children.get(undefined) ?? [];
  for (const name of roots) visit(name, roots.length > 1 ? 1 : 0);
  for (const name of names) visit(name, 1);
  const deepest = Math.max(1, ...[...spots.values()].map((spot) => spot.depth));
  return new Map([...spots].map(([name, { depth, middle }]) => {
    const out = (depth / deepest) ** 0.7; // the inner rings need the room
    return [name, around(centre, middle / leaves, out * reach.x, out * reach.y)];
  }));
}

// inGroups puts the groups on a ring in the order of their ids. Members that are
// still joining wait in the middle.
function inGroups(names, groups) {
  groups.sort(([a], [b]) => (a < b ? -1 : 1));
  const alone = groups.length === 1;
  const share = 0.9 * Math.sin(Math.PI / groups.length); // so that two next to each other do not touch
  const radius = alone ? 280 : groups.length === 2 ? 190 : 298 * share / (1 + share);
  const bubbles = groups.map(([id, members], i) => ({
    id, members, radius,
    ...(alone ? centre : around(centre, i / groups.length + (groups.length === 2 ? 0.25 : 0.5 / groups.length), 440 - radius, 298 - radius)),
  }));
  const places = new Map(bubbles.flatMap((bubble) => [...onRing(bubble.members, bubble, 0.68 * radius)]));
  const joining = onRing(names.filter((name) => !places.has(name)), centre, 50);
  return { places: new Map([...places, ...joining]), bubbles };
}
