// The saving that a holdout has measured, beside how each arm keeps the budgets.

import { h } from "./dom.js";
import { count, isNumber, number, percent, tenths } from "./format.js";
import { budgetTerms } from "./limits.js";
import { card, pill, table } from "./widgets.js";

const TITLE = "Saving against the baseline";
const STATES = {
  better: ["good", "Cheaper"],
  worse: ["bad", "Dearer"],
  unclear: ["neutral", "May be chance"],
  "too-little-data": ["neutral", "Too little data"],
  undefined: ["neutral", "No figure"],
};

export function savingCard({ problem, learned: { holdout }, controls }) {
  if (!holdout) return null;
  const { saving, low, high, state, message, caveat, share } = holdout;
  const breaks = holdout.budgets.some(({ controller }) => controller.kept === false);
  const [tone, verdict] = state === "better" && breaks ? ["warn", "Cheaper, but breaks a budget"] : STATES[state];
  const { baseline } = problem.holdout;
  const named = typeof baseline === "string" ? baseline : "a fixed decision";
  const held = controls.some(({ action }) => action === "pause")
    ? " Nothing is measured during the pause."
    : controls.length > 0
      ? " Drains and pins bind the baseline too, and the figure includes that time."
      : "";
  const note = `About ${percent(share)} of decisions go to the baseline, ${named}, in random blocks.${held}`;
  const headline = isNumber(saving)
    ? [
        h("p.headline", h("b", tenths(Math.abs(saving))), ` ${saving < 0 ? "more" : "less"} cost than the baseline`),
        intervalBar(saving, low, high),
        h("p.note", `95 % interval of the saving: ${tenths(low)} to ${tenths(high)}`),
        caveat && h("p.note", caveat),
      ]
    : h("p", message);
  return card(
    TITLE,
    { note, aside: pill(tone, verdict) },
    h(".saving", h("div", { class: tone }, headline), h("div", arms(holdout))),
  );
}

function intervalBar(saving, low, high) {
  const margin = (Math.max(high, 0) - Math.min(low, 0)) / 20;
  const [from, to] = [Math.min(low, 0) - margin, Math.max(high, 0) + margin];
  const at = (value) => (100 * (value - from)) / (to - from) || 0;
  return h(
    ".interval.about-zero",
    { "aria-hidden": "true" },
    h("span", { style: { left: `${at(0)}%` } }, "0"),
    h("i", { style: { left: `${at(low)}%`, width: `${at(high) - at(low)}%` } }),
    h("b", { style: { left: `${at(saving)}%` } }),
  );
}

function arms(holdout) {
  const figure = (label, show) => ({ label, show: (arm) => show(holdout[arm]) });
  const standing = (budget) => {
    const { wanted, amount } = budgetTerms(budget);
    const show = (arm) => {
      const { mean, kept } = budget[arm];
      return [amount(mean).replace(" ", "\u00a0"), " ", kept !== null && pill(kept ? "good" : "bad", kept ? "Kept" : "Broken")];
    };
    return { label: [h("bdi", `Budget: ${budget.id}`), h("span.note", ` ${wanted}`)], show };
  };
  const rows = [
    figure("Decisions measured", ({ decisions }) => count(decisions)),
    figure("Mean cost", ({ cost }) => number(cost)),
    figure("Tasks lost", ({ lost }) => count(lost)),
    ...holdout.budgets.map(standing),
  ];
  const columns = [
    ["So far", ({ label }) => label],
    ["Controller", ({ show }) => show("controller")],
    ["Baseline", ({ show }) => show("baseline")],
  ];
  return table("the two arms", columns, rows);
}
