// Each target's load, delays and failures, for slots and tasks alike.

import { h } from "./dom.js";
import { count, percent, withUnit } from "./format.js";
import { asText, chart } from "./plot.js";
import { own, sum } from "./series.js";
import { drainButton, isDrained } from "./steering.js";
import { colour, seriesColour } from "./theme.js";
import { card, legend, pill, table } from "./widgets.js";

export const middles = ({ periods }) => periods.map(({ first, last }) => (first + last) / 2);

export function targetColours({ targets }) {
  let shared = 0;
  return targets.map(({ name }) => (name === "local" ? colour("local") : seriesColour(shared++)));
}

export function isFailing({ targets }, name) {
  const belief = own(targets, name);
  return Boolean(belief?.failing || belief?.down);
}

export const basis = ({ decisions: { traffic, stride } }) =>
  stride > 1 ? `From an even sample of ${count(traffic.all.tasks)} tasks in the range.` : "";

/** `present` names the targets that the problem still has, and `more` are columns of the kind's own. */
export function targetsCard(data, { present, drainable }, more) {
  const { traffic } = data.timeline.decisions;
  const colours = targetColours(traffic);
  const rows = traffic.targets.map((target, number) => ({ ...target, colour: colours[number] }));
  const state = ({ name }) => [
    !present.includes(name) && pill("neutral", "Removed"),
    isFailing(data.learned, name) && pill("bad", "Failing"),
    isDrained(data.controls, name) && pill("held", "Drained"),
  ];
  const label = (row) => h(".row", h("i.mark", { style: { color: row.colour } }), h("bdi", row.name), state(row));
  const delay = (rank) => [`Delay p${rank}`, ({ delay_s: delays }) => withUnit(delays?.[`p${rank}`], "s")];
  const columns = [
    ["Target", label],
    ["Share", ({ tasks }) => percent(tasks / traffic.all.tasks)],
    ["Failed", ({ tasks, failed }) => h("span", { class: failed > 0 && "error" }, percent(failed / tasks))],
    ...more,
    ...(traffic.all.delay_s ? [50, 95, 99].map(delay) : []),
    ...(data.summary.may_write ? [["Control", ({ name }) => drainable.includes(name) && drainButton(data, name)]] : []),
  ];
  const delays = traffic.all.delay_s ? " Delays are of the tasks that succeeded." : "";
  const note = `Over the range shown; a state is as it is now.${delays} ${basis(data.timeline)}`;
  return card("Targets", { wide: true, note }, h(".stacked", table("targets", columns, rows, 256)));
}

/** Stacked bars, one for each period. `height(period, target)` is a bar's part, and `parts` are `[name, colour]`. */
export function periodBars(timeline, parts, height, axis) {
  const { traffic } = timeline.decisions;
  const bars = parts
    .map(([name, color], part) => ({
      type: "bar",
      name: asText(name),
      x: middles(traffic),
      width: traffic.periods.map(({ first, last }) => last - first + 1),
      y: traffic.periods.map((period, place) => height(period, part, place) || 0),
      marker: { color },
    }))
    .filter(({ y }) => y.some(Boolean));
  return {
    key: legend(parts.filter(([name]) => bars.some((bar) => bar.name === asText(name)))),
    drawing: chart(timeline, bars, { hoverformat: ".3~g", ...axis }, { barmode: "stack", bargap: 0 }),
  };
}

export function targetBars(timeline, title, { note, wide, height, axis }) {
  const { traffic } = timeline.decisions;
  const colours = targetColours(traffic);
  const parts = traffic.targets.map(({ name }, number) => [name, colours[number]]);
  const { key, drawing } = periodBars(timeline, parts, height, axis);
  return card(title, { note, wide, aside: key }, drawing);
}

export const hasFailures = (timeline) => timeline.decisions.traffic.all.failed > 0;

export function failuresCard(timeline, note) {
  if (!hasFailures(timeline)) return null;
  const height = ({ tasks, failed }, target) => (100 * failed[target]) / sum(tasks);
  return targetBars(timeline, "Failures", { note, height, axis: { title: "Share of all tasks (%)" } });
}
