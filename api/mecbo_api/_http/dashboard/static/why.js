// One decision, opened: each option's predicted cost, and what ruled others out.

import { Refusal, get } from "./api.js";
import { h } from "./dom.js";
import { clock, count, isNumber, number, padded, sentenceCase } from "./format.js";
import { go } from "./place.js";
import { largest, own } from "./series.js";
import { dialog, figures, meter, pill, table } from "./widgets.js";

const MADE_BY = {
  controller: "The controller decided.",
  best: "The controller played the best decision that it knew.",
  exploration: "The controller explored: it left the best known decision in order to learn.",
  holdout: "The baseline decided, to measure the saving.",
  "pause-best": "The controller was paused, and played the best decision that it knew.",
  "pause-baseline": "The controller was paused, so the baseline decided.",
};
const CAUSES = {
  drained: "Drained",
  pinned: "Pinned elsewhere",
  unavailable: "Unavailable",
  forbidden: "Not allowed",
  full: "At capacity",
  failing: "Failing",
  guardrail: "Too risky for the guardrail",
  budget: "Would break a budget",
  switch_cost: "Not worth a switch",
};
const MOST_DEVICES = 20;

/** A slot with no decision is the dialog's news, and leaves the page standing. */
export async function loadWhy(path, slot, signal) {
  try {
    return await get(`${path}/history/${encodeURIComponent(slot)}`, {}, signal);
  } catch (error) {
    if (error instanceof Refusal && [404, 422].includes(error.status)) return { absence: error.message };
    throw error;
  }
}

export function whyDialog({ why, timeline: { noun }, problem }, search = "") {
  const close = () => go({ slot: null });
  if (why.absence) return dialog("No such decision", close, h("p", why.absence));
  const { slot, by, prediction, choices, decision, feedback, status, cost } = why;
  const outcome = feedback?.outcome ?? { open: "unanswered", failed: "not measured", observed: "measured" }[status];
  const wanted = choices.filter(({ device }) => (device ?? "").toLowerCase().includes(search.trim().toLowerCase()));
  const left = wanted.length - MOST_DEVICES;
  const predicts = choices.some(({ options }) => options.some((option) => isNumber(option.cost)));
  const isBaseline = by === "holdout" || by === "pause-baseline";
  return dialog(
    `${sentenceCase(noun)} ${count(slot)}`,
    close,
    h(
      "p",
      MADE_BY[by],
      !predicts && !isBaseline && choices.length > 0 && " It kept no predicted cost for each option.",
    ),
    figures([
      ["Decided", clock(why.suggested_at)],
      prediction && [
        "Predicted, 90 %",
        `${number(prediction.cost)} (${number(prediction.low)} to ${number(prediction.high)})`,
      ],
      ["Cost", number(cost)],
      ["Outcome", outcome === "ok" ? "OK" : sentenceCase(outcome)],
    ]),
    feedback?.applied && h("p", "The caller applied something else: ", h("code", JSON.stringify(feedback.applied))),
    wanted.slice(0, MOST_DEVICES).map((choice) => options(choice, settingsOf(decision, choice, noun), predicts)),
    left > 0 && h("p.note", `${count(left)} more devices. Find one by name under “Where tasks ran”.`),
    predicts &&
      problem.budgets?.length > 0 &&
      h("p.note", "Budgets add their prices to these costs, so the cheapest may lose."),
    !choices.length && h("pre.scroll", { tabindex: 0 }, JSON.stringify(decision, null, 2).slice(0, 20_000)),
  );
}

function settingsOf(decision, { device }, noun) {
  const { target, ...settings } = noun === "task" ? decision : own(decision, device);
  return noun === "task" ? settings.knobs : settings;
}

export const spellSettings = (settings, pinned = {}) =>
  Object.entries(settings)
    .map(
      ([name, value]) =>
        `${name} ${isNumber(value) ? number(value) : value}${Object.hasOwn(pinned, name) ? " (pinned)" : ""}`,
    )
    .join(", ");

function options({ device, pinned, options: all }, settings, predicts) {
  const dearest = largest(all.map(({ cost }) => cost));
  const verdict = ({ chosen, ruled_out: cause }) =>
    chosen ? pill("good", "Chosen") : cause && (CAUSES[cause] ?? sentenceCase(cause));
  const predicted = ({ cost }) =>
    h("span.use", isNumber(cost) && dearest > 0 ? meter(cost / dearest, "var(--faint)") : h("span"), padded(cost));
  const columns = [
    ["Target", ({ target }) => h("bdi", target)],
    ...(predicts ? [["Predicted cost", predicted]] : []),
    ["Verdict", verdict, "words"],
  ];
  const ranked = all.toSorted((a, b) => b.chosen - a.chosen || (a.cost ?? Infinity) - (b.cost ?? Infinity) || 0);
  return h(
    "article",
    h("h3", device && h("bdi", device), " ", h("bdi.note", spellSettings(settings, pinned))),
    table("options", columns, ranked),
  );
}
