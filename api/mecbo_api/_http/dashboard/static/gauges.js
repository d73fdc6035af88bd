// Charts of the figures that a controller keeps with each observation.

import { fitAxis } from "./axis.js";
import { number, sentenceCase } from "./format.js";
import { chart, limit, line } from "./plot.js";
import { known, own } from "./series.js";
import { colour } from "./theme.js";
import { card, legend, placeholder, tile } from "./widgets.js";

const MOST_OTHERS = 12;

/** `factor` scales the gauge and its `ceiling` into the axis's unit. */
export function gaugeChart(timeline, name, axisTitle, { ceiling, factor = 1 } = {}) {
  const values = own(timeline.gauges, name)?.map((value) => value && value * factor);
  if (!values) return placeholder("Nothing has been measured in these slots.");
  const { axis, marks } = fitAxis(axisTitle, timeline.slots, values, { including: [0, ceiling * factor] });
  const traces = [line(axisTitle, timeline.slots, values, colour("accent"), { width: 1.5 }), marks];
  if (ceiling !== undefined) traces.push(limit(timeline, ceiling * factor));
  return chart(timeline, traces, axis, { height: 205 });
}

/** Each of `descriptions` is `{title, note, axis, ceiling?}` under its gauge's name. */
export function gaugeCards(timeline, descriptions) {
  return Object.entries(descriptions).map(([name, { title, note, axis, ceiling }]) => {
    const aside = ceiling !== undefined && legend([["Allowed", colour("bad"), "dash"]]);
    return card(title, { note, aside }, gaugeChart(timeline, name, axis, { ceiling }));
  });
}

export function gaugeTile(timeline, name, label, note) {
  return tile(label, number(known(own(timeline.gauges, name) ?? []).at(-1)), note);
}

export function otherGauges(timeline, charted) {
  const names = Object.keys(timeline.gauges).filter((name) => !charted.includes(name));
  return names
    .slice(0, MOST_OTHERS)
    .map((name) => card(`Gauge: ${name}`, {}, gaugeChart(timeline, name, sentenceCase(name))));
}
