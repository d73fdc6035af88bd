// Charts of the figures that a controller keeps with each observation.

import { fitAxis } from "./axis.js";
import { number, sentenceCase } from "./format.js";
import { chart, limit, line } from "./plot.js";
import { known, own } from "./series.js";
import { colour } from "./theme.js";
import { card, legend, placeholder, tile } from "./widgets.js";

const MOST_OTHERS = 12;

export const gaugeChart = (timeline, name, ...more) =>
  limitChart(timeline, { slots: timeline.slots, values: own(timeline.gauges, name) }, ...more);

/** `factor` scales the values and their `ceiling` into the axis's unit. The axis reaches `base`. */
export function limitChart(timeline, { slots, values: given = [] }, axisTitle, { ceiling, factor = 1, base = 0 } = {}) {
  if (!known(given).length) return placeholder("Nothing has been measured in this range.");
  const values = given.map((value) => value && value * factor);
  const { axis, marks } = fitAxis(axisTitle, slots, values, { including: [base * factor, ceiling * factor] });
  const traces = [line(axisTitle, slots, values, colour("accent"), { width: 1.5 }), marks];
  if (ceiling !== undefined) traces.push(limit(timeline, ceiling * factor));
  return chart(timeline, traces, axis, { height: 215 });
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
