// Convex and consensus deployments: their decisions, constraints and disagreement.

import { sampled } from "./cost.js";
import { h } from "./dom.js";
import { count, number, plural } from "./format.js";
import { gaugeCards, gaugeTile } from "./gauges.js";
import { network } from "./network.js";
import { chart, line } from "./plot.js";
import { largest, own, sum } from "./series.js";
import { colour, seriesColour } from "./theme.js";
import { card, legend, table } from "./widgets.js";

const GAUGES = {
  violation: {
    title: "Constraint violation",
    note: "How far each slot’s decision was over its constraints, summed.",
    axis: "Violation (unit of g)",
  },
  backlog: {
    title: "Accumulated violation",
    note: "What is still to be made up, for the constraints to hold on average.",
    axis: "Sum (unit of g)",
  },
  multiplier: {
    title: "Largest multiplier",
    note: "The price of the constraint that binds hardest.",
    axis: "Cost per unit of g",
  },
};

const constraintTiles = (timeline) => [
  gaugeTile(timeline, "violation", "Violation", "in the latest slot shown"),
  gaugeTile(timeline, "backlog", "Accumulated violation", "still to be made up"),
];
const size = ({ lower, constraints = 0 }) => [
  plural(lower.length, "dimension"),
  plural(constraints ?? 0, "constraint"),
];

export function convex({ problem, learned, timeline }) {
  const { names, stride } = timeline.decisions;
  const note = `${names.length < problem.lower.length ? `The first ${names.length} of ${count(problem.lower.length)} coordinates.` : "Each coordinate of x."} ${sampled(stride)}`;
  const aside = legend(names.map((name, axis) => [name, seriesColour(axis), "line"]));
  const columns = [
    ["Constraint", (row) => `g[${row}]`],
    ["Accumulated violation", (row) => number(learned.backlog?.[row])],
    ["Multiplier", (row) => number(learned.multipliers?.[row])],
  ];
  const rows = Array.from({ length: problem.constraints ?? 0 }, (_, row) => row);
  return {
    size: size(problem),
    tiles: rows.length > 0 && constraintTiles(timeline),
    panels: [
      card("Decision", { wide: true, note, aside }, pointsChart(timeline, "x (your unit)", seriesColour)),
      rows.length
        ? [
            gaugeCards(timeline, GAUGES),
            card("Constraints", { note: "As they are now." }, table("constraints", columns, rows)),
          ]
        : [],
    ].flat(),
    gauges: Object.keys(GAUGES),
  };
}

export function consensus({ problem, learned, timeline }) {
  const allowed = Math.sqrt(problem.proximity);
  const disagreement = {
    title: "Disagreement",
    note: "The largest distance between two neighbours’ decisions.",
    axis: "Distance (unit of x)",
    ceiling: allowed,
  };
  const { names, stride } = timeline.decisions;
  const whose = names.length < problem.agents.length ? `the first ${names.length} agents` : "every agent";
  const agents = problem.agents.map((name) => ({
    name,
    distance: own(learned.disagreement, name),
    backlog: sum(own(learned.backlog, name) ?? []),
    multiplier: largest(own(learned.multipliers, name) ?? []),
  }));
  return {
    size: [plural(agents.length, "agent"), plural(problem.edges.length, "edge"), ...size(problem)],
    tiles: [
      gaugeTile(timeline, "disagreement", "Disagreement", `${number(allowed)} is allowed on average`),
      constraintTiles(timeline),
    ],
    panels: [
      graphCard(agents, learned.edges ?? problem.edges.map((ends) => ({ agents: ends })), allowed),
      agentsCard(agents),
      gaugeCards(timeline, { disagreement, ...GAUGES }),
      card(
        "Decisions",
        { wide: true, note: `The first coordinate of ${whose}. ${sampled(stride)}` },
        pointsChart(timeline, "x[0] (your unit)", () => `${colour("accent")}88`, { hovermode: "closest" }),
      ),
    ],
    gauges: ["disagreement", ...Object.keys(GAUGES)],
  };
}

function pointsChart(timeline, title, colourOf, layout) {
  const { slots, names, values } = timeline.decisions;
  const traces = names.map((name, at) =>
    line(
      name,
      slots,
      values.map((each) => each[at] ?? null),
      colourOf(at),
      { width: 1.5 },
    ),
  );
  return chart(timeline, traces, { title }, layout);
}

function graphCard(agents, edges, allowed) {
  const widest = Math.max(largest(edges.map(({ distance }) => distance)), allowed);
  const drawing = network(
    agents.map(({ name, distance }) => ({ name, title: `${name}: at most ${number(distance)} from a neighbour` })),
    edges.map(({ agents: [from, to], distance, multiplier }) => ({
      from,
      to,
      weight: distance / widest / 3,
      alarming: distance > allowed,
      label: number(distance),
      title: `${from} and ${to}: distance ${number(distance)}, multiplier ${number(multiplier)}`,
    })),
    { label: "The agents and their distances" },
  );
  const aside = legend([
    ["Close enough", colour("accent"), "line"],
    ["Too far", colour("bad"), "dash"],
  ]);
  return card("Neighbours", { aside, note: "Widths show how far apart their decisions are now." }, drawing);
}

function agentsCard(agents) {
  const columns = [
    ["Agent", ({ name }) => h("bdi", name)],
    ["Farthest neighbour", ({ distance }) => number(distance)],
    ["Accumulated violation", ({ backlog }) => number(backlog)],
    ["Largest multiplier", ({ multiplier }) => number(multiplier)],
  ];
  return card(
    "Agents",
    { note: "As they are now, farthest first." },
    table(
      "agents",
      columns,
      agents.toSorted((a, b) => b.distance - a.distance),
    ),
  );
}
