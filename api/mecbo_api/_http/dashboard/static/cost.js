// Cost over time, with what was predicted and the changes that were detected.

import { fitAxis } from "./axis.js";
import { h } from "./dom.js";
import { count } from "./format.js";
import { asText, band, chart, dots, line } from "./plot.js";
import { known, smooth } from "./series.js";
import { colour } from "./theme.js";
import { card, legend, placeholder } from "./widgets.js";

const LISTED_CHANGES = 4;

export const sampled = (stride) =>
  stride > 1 ? `One slot in ${count(stride)} is drawn; narrow the range to see them all.` : "";

export function costCard({ timeline, learned }) {
  const { slots, cost, low, high, first, last } = timeline;
  if (!known(cost).length)
    return card("Cost", { wide: true }, placeholder("No cost has been reported for these slots."));
  const changes = (Array.isArray(learned.changes) ? learned.changes : []).filter(
    ({ slot }) => slot >= first && slot <= last,
  );
  const reach = Math.min(Math.floor(slots.length / 30), 7);
  const predicts = known(low).length > 0;
  const [accent, faint, shade, warn] = ["accent", "dot", "shade", "warn"].map(colour);
  // An early prediction can be wider than any cost by orders of magnitude, and must not flatten the rest.
  const { axis, marks, floor } = fitAxis("Cost per slot (your unit)", slots, cost, {
    around: [...low, ...high],
    mayBeLog: true,
  });
  const traces = [
    ...(predicts ? band(["Predicted, at least", "Predicted, at most"], slots, low, high, shade, floor) : []),
    dots("Measured", slots, cost, faint),
    line("Moving median", slots, smooth(cost, reach), accent),
    marks,
  ];
  const key = legend([
    ["Measured", faint, "dot"],
    ["Moving median", accent, "line"],
    predicts && ["Predicted, 90 %", shade, "box"],
    changes.length > 0 && ["Change detected", warn, "dash"],
  ]);
  return card(
    "Cost",
    { wide: true, aside: key, note: `Lower is better. ${sampled(timeline.stride)}` },
    chart(timeline, traces, axis, { height: 260, ...changeMarks(changes, warn) }),
    changes.length > 0 && changeList(changes),
  );
}

function changeMarks(changes, color) {
  const across = { type: "line", yref: "paper", y0: 0, y1: 1, line: { color, width: 1.25, dash: "4px,3px" } };
  const flag = { yref: "paper", y: 1, text: "▼", showarrow: false, yanchor: "middle", font: { color, size: 11 } };
  return {
    shapes: changes.map(({ slot }) => ({ ...across, x0: slot, x1: slot })),
    annotations: changes.map(({ slot, message }) => ({ ...flag, x: slot, hovertext: asText(message) })),
  };
}

function changeList(changes) {
  const item = ({ slot, message }) => h("li", h("b", `Slot ${count(slot)}`), h("span", message));
  const more = changes.length - LISTED_CHANGES;
  return h(
    "ul.changes",
    { "aria-label": "Detected changes" },
    changes.slice(-LISTED_CHANGES).reverse().map(item),
    more > 0 && h("li.note", `and ${count(more)} earlier in this range`),
  );
}
