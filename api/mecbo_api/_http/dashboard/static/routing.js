// A routing deployment: its flows, queues and prices.

import { h } from "./dom.js";
import { number, percent, plural } from "./format.js";
import { gaugeCards, gaugeTile } from "./gauges.js";
import { network } from "./network.js";
import { largest, own, sum } from "./series.js";
import { colour } from "./theme.js";
import { card, legend, meter, table, tile } from "./widgets.js";

const FULL = 0.95;
const GAUGES = {
  backlog: { title: "Backlog", note: "Work that waits, over all nodes.", axis: "Work (your unit)" },
  violation: {
    title: "Constraint violation",
    note: "Work that reached a node in a slot and was not passed on.",
    axis: "Work (your unit)",
  },
  multiplier: {
    title: "Largest multiplier",
    note: "What one more unit of work is taken to cost, at the dearest node.",
    axis: "Cost per unit of work",
  },
};

export function routing({ problem, learned, timeline }) {
  const { flows, count } = timeline.decisions;
  const links = problem.links.map((link) => ({ ...link, flow: own(flows, link.id) ?? 0 }));
  const nodes = problem.nodes.map((name) => ({
    name,
    backlog: own(learned.backlog, name),
    multiplier: own(learned.multipliers, name),
    arrivals: own(learned.mean_arrivals, name),
  }));
  const arrivals = sum(nodes.map((node) => node.arrivals));
  const served = sum(links.filter(({ to }) => to === null).map(({ flow }) => flow));
  const recently = `the last ${plural(count, "slot")} shown`;
  return {
    size: [plural(nodes.length, "node"), plural(links.length, "link")],
    tiles: count > 0 && [
      tile("Served per slot", number(served), `of ${number(arrivals)} arriving on average`),
      gaugeTile(timeline, "backlog", "Backlog", "work waiting at all nodes"),
      tile(
        "Full links",
        `${links.filter(isFull).length} of ${links.length}`,
        `at ${percent(FULL)} of their limit or more`,
      ),
    ],
    panels: [
      flowsCard(nodes, links, recently),
      gaugeCards(timeline, GAUGES),
      nodesCard(nodes),
      linksCard(links, recently),
    ],
    gauges: Object.keys(GAUGES),
  };
}

const isFull = ({ flow, max }) => flow >= FULL * max;
const route = ({ from, to }) => [h("bdi", from), " → ", to === null ? h("i", "served") : h("bdi", to)];

function flowsCard(nodes, links, recently) {
  const widest = largest(links.map(({ flow }) => flow));
  // A backlog fills its node when it is the largest, unless all are small beside the flows.
  const fullest = Math.max(largest(nodes.map(({ backlog }) => backlog)), widest);
  const drawing = network(
    nodes.map(({ name, backlog, multiplier }) => ({
      name,
      fill: backlog / fullest,
      title: `${name}: backlog ${number(backlog)}, multiplier ${number(multiplier)}`,
    })),
    links.map((link) => ({
      from: link.from,
      to: link.to,
      weight: link.flow / widest,
      alarming: isFull(link),
      label: number(link.flow),
      title: `${link.id}: ${number(link.flow)} of at most ${number(link.max)} a slot`,
    })),
    { directed: true, label: "The network and its flows" },
  );
  const aside = legend([
    ["Flow", colour("accent"), "line"],
    ["At its limit", colour("bad"), "dash"],
    ["Served", colour("muted")],
    ["Backlog", colour("series-1"), "dot"],
  ]);
  return card(
    "Flows",
    {
      wide: true,
      aside,
      note: `Widths show the mean work per slot over ${recently}; the widest is ${number(widest)}.`,
    },
    drawing,
  );
}

function nodesCard(nodes) {
  const columns = [
    ["Node", ({ name }) => h("bdi", name)],
    ["Arrivals per slot", ({ arrivals }) => number(arrivals)],
    ["Backlog", ({ backlog }) => number(backlog)],
    ["Multiplier", ({ multiplier }) => number(multiplier)],
  ];
  return card(
    "Nodes",
    { note: "As they are now, longest queue first." },
    table(
      "nodes",
      columns,
      nodes.toSorted((a, b) => b.backlog - a.backlog),
    ),
  );
}

function linksCard(links, recently) {
  const use = ({ flow, max }) => flow / max;
  const columns = [
    ["Link", ({ id }) => h("bdi", id)],
    ["Route", route, "words long"],
    ["Work per slot", ({ flow }) => number(flow)],
    ["Limit", ({ max }) => number(max)],
    ["Use", (link) => h(".use", meter(use(link), colour(isFull(link) ? "bad" : "accent")), percent(use(link)))],
  ];
  const fullest = links.toSorted((a, b) => use(b) - use(a));
  return card(
    "Links",
    { wide: true, note: `Means over ${recently}, fullest first.` },
    h(".stacked", table("links", columns, fullest)),
  );
}
