// How a deployment is doing, in the same words on the list and on its own page.

import { h } from "./dom.js";
import { duration, isNumber, percent, sentenceCase } from "./format.js";
import { halvesDiffer } from "./series.js";

const ALERTS = new Map([
  ["change", ["warn", "Change detected"]],
  ["budget", ["bad", "Budget at risk"]],
  ["guardrail", ["bad", "Guardrail at risk"]],
  ["failing", ["bad", "Target failing"]],
  ["holdout", ["bad", "Dearer than the baseline"]],
  ["overload", ["bad", "Overload"]],
]);
const STEADY = 0.05;

/** What needs attention, each as `{tone, title, message}`. */
export function concerns({ alerts, silent, feedback_age_s: age }) {
  const found = alerts.map(({ code, message }) => {
    const [tone, title] = ALERTS.get(code) ?? ["warn", sentenceCase(code)];
    const repeated = new RegExp(`^${ALERTS.get(code)?.[1]}: (.)`);
    return { tone, title, message: message.replace(repeated, (_, letter) => letter.toUpperCase()) };
  });
  if (silent) {
    const message = isNumber(age)
      ? `Nothing has been reported for ${duration(age)}.`
      : "No suggestion has been answered.";
    found.push({ tone: "warn", title: "No feedback", message });
  }
  return found;
}

export function allClear({ suggestions, observations }) {
  if (!suggestions) return ["neutral", "Not started"];
  return observations ? ["good", "No alerts"] : ["neutral", "Awaiting feedback"];
}

/** A change that the costs' own scatter could give is not coloured, but is not called steady either. */
export function trend({ cost_trend: change, recent_costs: costs }) {
  if (!isNumber(change)) return null;
  if (Math.abs(change) < STEADY) return h("span.trend", "steady");
  const size = `${change < 0 ? "↓" : "↑"} ${percent(Math.abs(change))}`;
  if (!halvesDiffer(costs)) return h("span.trend", `${size}, noisy`);
  return h("span.trend", { class: change < 0 ? "good" : "bad" }, size);
}
