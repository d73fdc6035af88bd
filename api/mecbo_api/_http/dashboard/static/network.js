// Draws a network.

import { h, render } from "./dom.js";
import { count } from "./format.js";
import { layOut } from "./layout.js";

const MOST_NODES = 40;
const MOST_LINKS = 500;
const LABELLED_LINKS = 16;
const LONGEST_NAME = 14;
const RADIUS = 11;
const STUB = 44;

const painters = new WeakMap();
const sizes = new ResizeObserver((entries) => entries.forEach(({ target }) => painters.get(target)?.()));

/**
 * Nodes are `{name, title, fill?}` and links `{from, to, weight, alarming, label, title}`, with `fill` and `weight`
 * from 0 to 1. A link to null leaves the network. Of a large network, only the busiest part is drawn.
 */
export function network(allNodes, allLinks, { directed = false, label }) {
  const { nodes, links } = busiest(allNodes, allLinks);
  const draw = (element) => {
    if (!painters.has(element)) sizes.observe(element);
    painters.set(element, () =>
      render(element, [drawing(nodes, links, Math.max(element.clientWidth, 280), directed, label)]),
    );
    painters.get(element)();
  };
  const partial = nodes.length < allNodes.length || links.length < allLinks.length;
  return [
    h(".network", { draw, erase: (element) => sizes.unobserve(element) }),
    partial &&
      h(
        "p.note",
        `The busiest part: ${nodes.length} of ${count(allNodes.length)} nodes, and ${links.length} of ${count(allLinks.length)} links.`,
      ),
  ];
}

function busiest(nodes, links) {
  const heaviest = links.toSorted((a, b) => b.weight - a.weight);
  const ends = [...heaviest.flatMap(({ from, to }) => [from, to ?? from]), ...nodes.map(({ name }) => name)];
  const kept = new Set([...new Set(ends)].slice(0, MOST_NODES));
  const drawn = new Set(heaviest.filter(({ from, to }) => kept.has(from) && kept.has(to ?? from)).slice(0, MOST_LINKS));
  return { nodes: nodes.filter(({ name }) => kept.has(name)), links: links.filter((link) => drawn.has(link)) };
}

function drawing(nodes, links, width, directed, label) {
  const { height, places } = layOut(
    nodes.map(({ name }) => name),
    links,
    width,
    directed,
  );
  const pair = ({ from, to }) => JSON.stringify([from, to]);
  const parallel = Map.groupBy(links, pair);
  const curves = links.map((link) => {
    const alike = parallel.get(pair(link));
    const lane = alike.indexOf(link) - (alike.length - 1) / 2;
    if (link.to === null) return stub(places.get(link.from), lane / Math.max(alike.length - 1, 1));
    const returns = parallel.has(pair({ from: link.to, to: link.from }));
    return arc(places.get(link.from), places.get(link.to), returns ? alike.indexOf(link) + 1 : 2 * lane);
  });
  const labelled = links.length <= LABELLED_LINKS;
  const serving = new Set(links.filter(({ to }) => to === null).map(({ from }) => from));
  return h(
    "svg",
    { viewBox: `0 0 ${width} ${height}`, height, role: "img", "aria-label": label },
    links.map((link, at) => drawLink(link, curves[at], directed, labelled ? 12 : 8, labelled)),
    nodes.map((node) => drawNode(node, places.get(node.name), serving.has(node.name))),
  );
}

const toward = ({ x, y }, angle, length) => ({ x: x + length * Math.cos(angle), y: y + length * Math.sin(angle) });
const angleOf = (from, to) => Math.atan2(to.y - from.y, to.x - from.x);
const xy = ({ x, y }) => `${x.toFixed(1)},${y.toFixed(1)}`;

function arc(from, to, lane) {
  const bend = toward({ x: (from.x + to.x) / 2, y: (from.y + to.y) / 2 }, angleOf(from, to) + Math.PI / 2, 18 * lane);
  return [toward(from, angleOf(from, bend), RADIUS), bend, toward(to, angleOf(to, bend), RADIUS)];
}

const stub = (from, lane) =>
  [RADIUS, (RADIUS + STUB) / 2, STUB].map((length) => toward(from, from.out + 0.8 * lane, length));

function drawLink({ to, weight, alarming, label, title }, [start, bend, tip], directed, widest, labelled) {
  const width = 1 + widest * (weight || 0);
  const heading = angleOf(bend, tip);
  const head = directed && weight > 0.02 ? 5 + width * 0.7 : 0;
  const end = toward(tip, heading, -head);
  const barbs = [-1, 1].map((side) => toward(end, heading + (side * Math.PI) / 2, 2.5 + width * 0.7));
  const terminal = toward(tip, heading, 5);
  const along = (axis) => 0.36 * start[axis] + 0.48 * bend[axis] + 0.16 * tip[axis];
  const labelAt = to === null ? toward(terminal, heading, 24) : { x: along("x"), y: along("y") - width / 2 - 8 };
  return h(
    "g.link",
    { class: alarming ? "alarming" : weight > 0.002 ? "" : "unused" },
    h("title", title),
    h("path", { d: `M${xy(start)}Q${xy(bend)} ${xy(end)}`, "stroke-width": width.toFixed(1) }),
    head > 0 && h("polygon", { points: [tip, ...barbs].map(xy).join(" ") }),
    to === null && h("rect", { x: terminal.x - 4, y: terminal.y - 4, width: 8, height: 8, rx: 1.5 }),
    labelled && h("text", labelAt, label),
  );
}

function drawNode({ name, title, fill }, place, serves) {
  const letters = [...name];
  const sideways = Math.cos(place.out);
  const anchor = serves || Math.abs(sideways) < 0.3 ? "middle" : sideways > 0 ? "start" : "end";
  // A node that serves has its stubs on the free side, so its name goes above or below.
  const angle = serves ? (Math.sin(place.out) < -0.5 ? 1 : -1) * (Math.PI / 2) : place.out;
  return h(
    "g.node",
    h("title", title),
    h("circle", { cx: place.x, cy: place.y, r: RADIUS - 1 }),
    h("circle.backlog", { cx: place.x, cy: place.y, r: (RADIUS - 2) * Math.sqrt(Math.max(fill || 0, 0)) }),
    h(
      "text",
      { ...toward(place, angle, RADIUS + 8), "text-anchor": anchor },
      letters.length > LONGEST_NAME ? `${letters.slice(0, LONGEST_NAME - 1).join("")}…` : name,
    ),
  );
}
