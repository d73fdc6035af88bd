// Places a network's nodes. Places depend on its shape alone, so they keep still while flows change.

const ROW = 50;
const MOST_COLUMNS = 6;

/**
 * Gives `{height, places}`, each place being `{x, y, out}`: `out` is the angle at which the node has free room.
 * Work that flows one way is laid out in columns, and other work on a ring. With no direction, neighbours lie close.
 */
export function layOut(names, links, width, directed) {
  const inner = links.filter(({ to }) => to !== null);
  const columns = directed && inColumns(names, inner);
  if (columns) return placeColumns(columns, width);
  const ring = placeRing(byNeighbours(names, inner), width);
  return directed ? ring : untangle(ring, inner, width);
}

function inColumns(names, links) {
  const columns = [];
  let left = new Set(names);
  while (left.size) {
    const fed = new Set(links.filter(({ from }) => left.has(from)).map(({ to }) => to));
    const column = [...left].filter((name) => !fed.has(name));
    if (!column.length || columns.push(column) > MOST_COLUMNS) return null;
    left = fed;
  }
  return columns;
}

function placeColumns(columns, width) {
  const height = Math.max(ROW * Math.max(...columns.map(({ length }) => length)) + 20, 150);
  const [left, right] = [Math.min(width * 0.2, 150), Math.min(width * 0.25, 190)];
  const places = new Map();
  columns.forEach((column, across) => {
    const x = columns.length > 1 ? left + ((width - left - right) * across) / (columns.length - 1) : width / 2;
    const out = across === columns.length - 1 ? 0 : across ? Math.PI / 2 : Math.PI;
    column.forEach((name, down) =>
      places.set(name, { x, y: 14 + ((height - 20) * (down + 0.5)) / column.length, out }),
    );
  });
  return { height, places };
}

/** A depth-first order, which puts most neighbours side by side on the ring. */
function byNeighbours(names, links) {
  const order = new Set();
  const visit = (name) => {
    if (order.has(name)) return;
    order.add(name);
    const near = new Set(links.flatMap(({ from, to }) => (from === name ? [to] : to === name ? [from] : [])));
    names.filter((other) => near.has(other)).forEach(visit);
  };
  names.forEach(visit);
  return [...order];
}

function placeRing(names, width) {
  const height = Math.min(240 + 13 * names.length, 600);
  const [across, down] = [Math.min(width / 2 - 70, height * 0.85), height / 2 - 62];
  const places = new Map();
  names.forEach((name, at) => {
    const out = (2 * Math.PI * at) / names.length - Math.PI;
    places.set(name, { x: width / 2 + across * Math.cos(out), y: height / 2 + down * Math.sin(out), out });
  });
  return { height, places };
}

/** Stress majorisation: moves each node until its distances to the others are like its numbers of hops to them. */
function untangle({ height, places }, links, width) {
  const names = [...places.keys()];
  const hops = names.map((a) => names.map((b) => (a === b ? 0 : Infinity)));
  for (const { from, to } of links)
    hops[names.indexOf(from)][names.indexOf(to)] = hops[names.indexOf(to)][names.indexOf(from)] = 1;
  for (const via of hops.keys())
    for (const row of hops) row.forEach((direct, to) => (row[to] = Math.min(direct, row[via] + hops[via][to])));
  const apart = Math.max(...hops.flat().filter(Number.isFinite)) + 1;
  const points = [...places.values()].map(({ out }) => [apart * Math.cos(out), apart * Math.sin(out)]);
  for (let round = 0; round < 60 && names.length > 2; round++) {
    points.forEach(([x, y], at) => {
      let [sumX, sumY, weights] = [0, 0, 0];
      points.forEach(([otherX, otherY], other) => {
        if (other === at) return;
        const wanted = Math.min(hops[at][other], apart) ** 0.75; // the power loosens tight clusters
        const stretch = wanted / (Math.hypot(x - otherX, y - otherY) || 1);
        sumX += (otherX + (x - otherX) * stretch) / wanted ** 2;
        sumY += (otherY + (y - otherY) * stretch) / wanted ** 2;
        weights += 1 / wanted ** 2;
      });
      points[at] = [sumX / weights, sumY / weights];
    });
  }
  const fit = (axis, length, margin) => {
    const values = points.map((point) => point[axis]);
    const [low, high] = [Math.min(...values), Math.max(...values)];
    return values.map(
      (value) => margin + (length - 2 * margin) * (high - low > 0.01 ? (value - low) / (high - low) : 0.5),
    );
  };
  const [xs, ys] = [fit(0, width, 50), fit(1, height, 34)];
  return { height, places: new Map(names.map((name, at) => [name, { x: xs[at], y: ys[at], out: -Math.PI / 2 }])) };
}
