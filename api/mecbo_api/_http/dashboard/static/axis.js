// Chooses a vertical axis on which the usual values can be read, whatever the odd one does.

import { isNumber, number } from "./format.js";
import { known, largest, least } from "./series.js";
import { colour } from "./theme.js";

/**
 * Gives `{axis, marks, floor}`. `marks` is a trace for the values that lie above the axis, and `floor` is below it.
 * The axis reaches all of `including`, and as much of `around` as is close by.
 */
export function fitAxis(title, slots, values, { including = [], around = [], mayBeLog = false } = {}) {
  const sorted = known(values).sort((a, b) => a - b);
  const [lowest, usual] = [sorted[0], sorted[Math.floor(0.95 * sorted.length)]];
  const isLog = mayBeLog && lowest > 0 && sorted.at(-1) > 8 * lowest;
  const [scale, unscale] = isLog ? [Math.log10, (value) => 10 ** value] : [(value) => value, (value) => value];
  const bottom = scale(least([lowest, ...including]));
  const ordinary = scale(largest([usual, ...including])) - bottom;
  const highest = scale(largest([sorted.at(-1), ...including]));
  const top = ordinary > 0 && highest > bottom + 5 * ordinary ? bottom + 1.5 * ordinary : highest;
  const spread = top - bottom || Math.abs(top) || 1;
  const nearby = known(around).map((value) => scale(isLog ? Math.max(value, Number.MIN_VALUE) : value));
  const from = Math.max(least([bottom, ...nearby]), bottom - spread / 8) - spread / 25;
  const to = Math.min(largest([top === bottom ? top + spread : top, ...nearby]), top + spread / 8) + spread / 25;
  const range = [from, to].every(isNumber) ? [from, to] : undefined;
  const beyond = slots
    .map((slot, at) => [slot, values[at]])
    .filter(([, value]) => isNumber(value) && scale(value) > to);
  const marks = {
    x: beyond.map(([slot]) => slot),
    y: beyond.map(() => unscale(to - spread / 40)),
    mode: "markers",
    marker: { symbol: "triangle-up", size: 9, color: colour("text") },
    hoverinfo: "skip",
    cliponaxis: false,
  };
  const axis = isLog
    ? { title: title.replace(/\)$/, ", log)"), type: "log", range, ...logTicks(from, to) }
    : { title, range };
  const note = beyond.length ? `▲ Off the scale, up to ${number(sorted.at(-1))}` : null;
  return { axis: { ...axis, note }, marks, floor: isLog ? unscale(from - spread) : -Infinity };
}

function logTicks(from, to) {
  // So short an axis may hold no 1, 2 or 5.
  if (to - from < 0.8) return { minorloglabels: "complete" };
  const [steps, every] = to - from < 2.5 ? [[1, 2, 5], 1] : [[1], Math.ceil((to - from) / 6)];
  const tickvals = [];
  for (let decade = Math.floor(from); decade <= to; decade += every)
    tickvals.push(...steps.map((step) => step * 10 ** decade));
  return { tickvals, ticktext: tickvals.map(number) };
}
