// Budgets and the guardrail, against their limits.

import { isNumber, number, percent, scaleOf, sentenceCase, tenths, withUnit } from "./format.js";
import { gaugeChart, limitChart } from "./gauges.js";
import { own } from "./series.js";
import { card, figures, pill } from "./widgets.js";

const METRICS = { delay_s: ["delay", "s"], energy_j: ["energy", "J"] };
const STATES = {
  met: ["good", "Met"],
  exceeded: ["bad", "Not met"],
  unreachable: ["bad", "Cannot be met"],
  unmeasured: ["neutral", "Not measured"],
};
// Every budget gets its figures, but a page of 64 charts would crawl.
const MOST_CHARTS = 8;

/** `series` has each budget's `{slots, values}`, where the controller's gauges do not. */
export function limitCards({ budgets, guardrail }, learned, timeline, series) {
  const states = new Map((learned.budgets ?? []).map((each) => [each.id, each]));
  const cards = (budgets ?? []).map((each, place) => {
    const course = series?.[place] ?? { slots: timeline.slots, values: own(timeline.gauges, `budget:${each.id}`) };
    return budgetCard({ ...each, ...states.get(each.id) }, place < MOST_CHARTS && timeline, course);
  });
  if (guardrail) cards.push(guardrailCard({ ...guardrail, ...learned.guardrail }, timeline));
  if (cards.length % 2) cards.at(-1).props.class += " wide";
  return { cards, gauges: ["regression", ...(budgets ?? []).map(({ id }) => `budget:${id}`)] };
}

/** A budget of either kind, as a limit on the mean of one reading. */
export function budgetTerms({ metric, average, at_most: most, at_least: least, share }) {
  const [noun, unit] = own(METRICS, metric) ?? [metric];
  const bound = average ?? most ?? least;
  const side = isNumber(average ?? most) ? "at most" : "at least";
  const inUnit = (value) => (unit ? withUnit(value, unit) : number(value));
  if (share) {
    const aim = `At least ${tenths(share)} of tasks are to have ${noun} of ${side} ${inUnit(bound)}.`;
    return {
      limit: share,
      amount: tenths,
      wanted: `at least ${tenths(share)}`,
      aim,
      axis: "Within the limit (%)",
      factor: 100,
    };
  }
  const { factor, prefix } = unit ? scaleOf(bound) : { factor: 1 };
  const wanted = `${side} ${inUnit(bound)}`;
  const axis = `${sentenceCase(noun)} (${unit ? prefix + unit : "your unit"})`;
  return {
    limit: bound,
    amount: inUnit,
    wanted,
    aim: `Mean ${noun} is to be ${wanted} in the long run.`,
    axis,
    factor: 1 / factor,
  };
}

function budgetCard(budget, timeline, course) {
  const { limit, amount, aim, axis, factor } = budgetTerms(budget);
  return card(
    `Budget: ${budget.id}`,
    { note: aim, aside: pill(...(STATES[budget.state] ?? STATES.unmeasured)) },
    figures([
      ["Limit", amount(limit)],
      ["So far", amount(budget.mean)],
      ["Recent", amount(budget.recent)],
      ["Multiplier", number(budget.multiplier)],
    ]),
    timeline && limitChart(timeline, course, axis, { ceiling: limit, factor, base: limit }),
  );
}

function guardrailCard({ max_regression: most, regression, baseline_share: share }, timeline) {
  const state = !isNumber(regression) ? STATES.unmeasured : regression > most ? ["bad", "Exceeded"] : ["good", "Held"];
  const standing = isNumber(regression)
    ? `${percent(Math.abs(regression))} ${regression > 0 ? "worse" : "better"}`
    : percent(null);
  return card(
    "Guardrail",
    { note: "Cumulative cost over the baseline’s is to stay under the dashed line.", aside: pill(...state) },
    figures([
      ["Limit", `${percent(most)} worse`],
      ["Estimated now", standing],
      ["Baseline played", `${percent(share)} of ${timeline.noun}s`],
    ]),
    gaugeChart(timeline, "regression", "Over the baseline (%)", { ceiling: most, factor: 100 }),
  );
}
