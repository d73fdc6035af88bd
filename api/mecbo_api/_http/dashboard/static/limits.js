// Budgets and the guardrail, against their limits.

import { h } from "./dom.js";
import { isNumber, number, percent, scaleOf, withUnit } from "./format.js";
import { gaugeChart } from "./gauges.js";
import { card, pill } from "./widgets.js";

const METRICS = { delay_s: ["delay", "s"], energy_j: ["energy", "J"] };
const STATES = {
  met: ["good", "Met"],
  exceeded: ["bad", "Exceeded"],
  unreachable: ["bad", "Cannot be met"],
  unmeasured: ["neutral", "Not measured"],
};
// Every budget gets its figures, but a page of 64 charts would crawl.
const MOST_CHARTS = 8;

export function limitCards({ budgets, guardrail }, learned, timeline) {
  const states = new Map((learned.budgets ?? []).map((each) => [each.id, each]));
  const cards = (budgets ?? []).map((each, place) =>
    budgetCard({ ...each, ...states.get(each.id) }, place < MOST_CHARTS && timeline),
  );
  if (guardrail) cards.push(guardrailCard({ ...guardrail, ...learned.guardrail }, timeline));
  if (cards.length % 2) cards.at(-1).props.class += " wide";
  return { cards, gauges: ["regression", ...(budgets ?? []).map(({ id }) => `budget:${id}`)] };
}

const figures = (pairs) =>
  h(
    "dl.figures",
    pairs.map(([label, value]) => h("div", h("dt", label), h("dd", value))),
  );

function budgetCard({ id, metric, average, mean, recent, multiplier, state }, timeline) {
  const [noun, unit] = METRICS[metric];
  const { factor, prefix } = scaleOf(average);
  const amounts = [
    ["Limit", average],
    ["Mean so far", mean],
    ["Recent", recent],
  ].map(([label, value]) => [label, withUnit(value, unit)]);
  return card(
    `Budget: ${id}`,
    {
      note: `Mean ${noun} is to stay under the dashed line in the long run.`,
      aside: pill(...(STATES[state] ?? STATES.unmeasured)),
    },
    figures([...amounts, ["Multiplier", number(multiplier)]]),
    timeline &&
      gaugeChart(timeline, `budget:${id}`, `Recent ${noun} (${prefix}${unit})`, {
        ceiling: average,
        factor: 1 / factor,
      }),
  );
}

function guardrailCard({ max_regression: most, regression, baseline_share: share }, timeline) {
  const state = !isNumber(regression) ? STATES.unmeasured : regression > most ? STATES.exceeded : ["good", "Held"];
  const standing = isNumber(regression)
    ? `${percent(Math.abs(regression))} ${regression > 0 ? "worse" : "better"}`
    : percent(null);
  return card(
    "Guardrail",
    { note: "Cumulative cost over the baseline’s is to stay under the dashed line.", aside: pill(...state) },
    figures([
      ["Limit", `${percent(most)} worse`],
      ["Estimated now", standing],
      ["Baseline played", `${percent(share)} of slots`],
    ]),
    gaugeChart(timeline, "regression", "Over the baseline (%)", { ceiling: most, factor: 100 }),
  );
}
