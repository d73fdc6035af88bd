// Cost over time, with what was predicted, who decided, and what happened.

import { fitAxis } from "./axis.js";
import { h } from "./dom.js";
import { clock, count, isNumber, sentenceCase } from "./format.js";
import { band, chart, dots, flags, line } from "./plot.js";
import { known, trailingMean } from "./series.js";
import { inWords } from "./steering.js";
import { colour } from "./theme.js";
import { card, legend, placeholder } from "./widgets.js";

const LISTED_EVENTS = 6;
export const RECENT = 20;
const MARKS = [
  ["explored", "Exploration", "series-3", "diamond"],
  ["holdout", "Baseline", "series-1", "square"],
  ["paused", "Paused", "series-2", "square"],
];

export const sampled = (stride, noun = "slot") =>
  stride > 1 ? `One ${noun} in ${count(stride)} is drawn; narrow the range to see them all.` : "";

export const changesOf = ({ changes }) => (Array.isArray(changes) ? changes : []);

/** The line is by default the mean of the latest costs, as the headline is, so that it ends at that figure. */
export function costCard({ timeline, learned, problem, summary }, course) {
  const { slots, cost, low, high, first, last, noun, stride, commands } = timeline;
  if (!known(cost).length)
    return card("Cost", { wide: true }, placeholder(`No cost has been reported for these ${noun}s.`));
  const changes = changesOf(learned).filter(({ slot }) => slot >= first && slot <= last);
  course ??= recentCourse(timeline, summary);
  // One task's interval says little among hundreds of others, and is shown when that task is opened.
  const predicts = noun === "slot" && known(low).length > 0;
  const [accent, faint, shade, warn] = ["accent", "dot", "shade", "warn"].map(colour);
  // An early prediction can be wider than any cost by orders of magnitude, and must not flatten the rest.
  const { axis, marks, floor } = fitAxis(`Cost per ${noun} (your unit)`, slots, cost, {
    including: course.y,
    around: predicts ? [...low, ...high] : [],
    mayBeLog: true,
  });
  const marked = MARKS.map((mark) => markedDots(timeline, ...mark)).filter(({ x }) => x.length);
  const traces = [
    ...(predicts ? band(["Predicted, at least", "Predicted, at most"], slots, low, high, shade, floor) : []),
    dots("Measured", slots, cost, faint),
    ...marked,
    line(course.name, course.x, course.y, accent, noun === "task" ? { hoverinfo: "skip" } : {}),
    marks,
  ];
  const key = legend([
    ["Measured", faint, "dot"],
    ...marked.map(({ name, marker }) => [name, marker.color, marker.symbol]),
    [course.name, accent, "line"],
    predicts && ["Predicted, 90 %", shade, "box"],
    changes.length > 0 && ["Change detected", warn, "dash"],
    commands.length > 0 && ["Control", colour("held"), "line"],
  ]);
  const leavesOut = timeline.decisions.traffic?.all.failed > 0 && !isNumber(problem.failure_cost);
  const lost = leavesOut ? "Failed tasks add nothing here, since the problem has no failure_cost." : "";
  const changeFlags = flags(
    changes.map(({ slot, message }) => [slot, message]),
    warn,
    "4px,3px",
  );
  return card(
    "Cost",
    { wide: true, aside: key, note: `Lower is better. Click a ${noun} to see why. ${lost} ${sampled(stride, noun)}` },
    chart(timeline, traces, axis, { height: 270, opens: true, ...changeFlags }),
    eventList(timeline, changes),
  );
}

function recentCourse({ slots, cost, stride, last }, summary) {
  const y = trailingMean(cost, RECENT);
  // A sample's last costs are not the latest, and late feedback changes their order.
  if (last === summary.next_slot - 1 && slots.length >= RECENT) y[y.length - 1] = summary.recent_cost;
  return { name: stride > 1 ? `Mean of ${RECENT} drawn` : `Mean of the last ${RECENT}`, x: slots, y };
}

function markedDots({ slots, cost, marks }, mark, name, shade, symbol) {
  const places = [...slots.keys()].filter((place) => marks[place] === mark && isNumber(cost[place]));
  const [x, y] = [slots, cost].map((values) => places.map((place) => values[place]));
  return { name, x, y, mode: "markers", marker: { symbol, size: 5.5, color: colour(shade) } };
}

function eventList({ slots, at, commands, noun }, changes) {
  const timeOf = (slot) => at[slots.findIndex((drawn) => drawn >= slot)];
  const events = [
    ...changes.map(({ slot, message }) => ({ slot, time: timeOf(slot), text: message, tone: "warn" })),
    ...commands.map((each) => {
      const reason = each.reason && !each.expired ? `: ${each.reason}` : "";
      return { slot: each.slot, time: each.at, text: `${inWords(each)}${reason}`, tone: "held" };
    }),
  ].sort((a, b) => a.slot - b.slot);
  const item = ({ slot, time, text, tone }) =>
    h(
      "li",
      { class: tone },
      h("b", `${sentenceCase(noun)} ${count(slot)}`),
      h("time.note", clock(time)),
      h("bdi", text),
    );
  const more = events.length - LISTED_EVENTS;
  return (
    events.length > 0 &&
    h(
      "ul.changes",
      { "aria-label": "Changes and controls" },
      events.slice(-LISTED_EVENTS).reverse().map(item),
      more > 0 && h("li.note", `and ${count(more)} earlier in this range`),
    )
  );
}
