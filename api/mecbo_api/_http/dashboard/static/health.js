// How a deployment is doing, in the same words on the list and on its own page.

import { h } from "./dom.js";
import { duration, isNumber, percent, sentenceCase } from "./format.js";
import { halvesDiffer } from "./series.js";

const ALERTS = new Map([
  ["change", ["warn", "Change detected"]],
  ["budget", ["bad", "Budget at risk"]],
  ["guardrail", ["bad", "Guardrail at risk"]],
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
  return observations ? ["good", "OK"] : ["neutral", "Awaiting feedback"];
}

/** A change counts if it is both large enough to matter and more than the costs' own scatter would give. */
export function trend({ cost_trend: change, recent_costs: costs }) {
  if (!isNumber(change)) return null;
  if (Math.abs(change) < STEADY || !halvesDiffer(costs)) return h("span.trend", "steady");
  return h(
    "span.trend",
    { class: change < 0 ? "good" : "bad" },
    `${change < 0 ? "↓" : "↑"} ${percent(Math.abs(change))}`,
  );
}
