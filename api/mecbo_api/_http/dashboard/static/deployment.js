// One deployment: what all kinds show alike, around the panels of its own kind.

import { get } from "./api.js";
import { consensus, convex } from "./box.js";
import { RECENT, costCard } from "./cost.js";
import { h } from "./dom.js";
import { ago, count, number, plural } from "./format.js";
import { otherGauges } from "./gauges.js";
import { allClear, concerns, trend } from "./health.js";
import { offloading } from "./offloading.js";
import { loadPlotly } from "./plot.js";
import { rangeBar } from "./range.js";
import { redraw } from "./redraw.js";
import { routing } from "./routing.js";
import { savingCard } from "./saving.js";
import { steering } from "./steering.js";
import { tasks } from "./tasks.js";
import { loadWhy, whyDialog } from "./why.js";
import { notice, pill, placeholder, tile } from "./widgets.js";

// Each gives `{size, tiles, panels, gauges}`, the last being the names of those that its panels chart. It may add a
// `headline` in place of the common tiles, `opening` panels before the cost, the cost's `course`, and what is `steerable`.
const KINDS = { offloading, tasks, routing, convex, consensus };
const MOST_TEXT = 50_000;
const NO_HOLDOUT = [
  "No saving is being measured. A ",
  h("code", "holdout"),
  " in the problem compares it with a baseline.",
];
let showsDetails = false;

export async function load({ id, query: { first, last, latest, device, page, slot } }, signal, earlier) {
  const path = `deployments/${encodeURIComponent(id)}`;
  const [summary, why] = await Promise.all([
    get(`_dashboard/${path}`, {}, signal),
    slot && loadWhy(path, slot, signal),
  ]);
  const query = { first, last, latest, device, page };
  // A control expires without a write, and so without a new version.
  const hasExpired = earlier?.controls.some(({ expires_at: end }) => Date.parse(end) <= summary.now * 1000);
  const stamp = JSON.stringify([summary.version, query]);
  if (stamp === earlier?.stamp && !hasExpired) return { ...earlier, summary, why };
  const [{ problem, learned, controls }, timeline] = await Promise.all([
    get(path, {}, signal),
    get(`_dashboard/${path}/timeline`, query, signal),
    loadPlotly(),
  ]);
  timeline.noun = summary.kind === "tasks" ? "task" : "slot";
  return { stamp, summary, why, problem, learned: learned ?? {}, controls, timeline };
}

export function view(data, { query }) {
  const { summary, timeline } = data;
  const kind = KINDS[summary.kind](data, query);
  const wheel = kind.steerable && steering(data, kind.steerable);
  const troubles = concerns(summary);
  const empty = summary.suggestions
    ? `No ${timeline.noun}s are stored in this range.`
    : `No ${timeline.noun}s yet. Charts appear after the first call to /suggest.`;
  return [
    h(
      ".heading",
      h("h1", { tabindex: -1 }, summary.id),
      !troubles.length && pill(...allClear(summary)),
      h(
        "p.facts",
        [summary.kind, summary.controller.kind, ...kind.size].map((fact) => h("span", fact)),
      ),
      wheel?.buttons,
    ),
    h(
      "div",
      { role: "status" },
      troubles.map(({ tone, title, message }) => notice(tone, title, message)),
    ),
    h("div", wheel?.list),
    h(".verdict", savingCard(data)),
    h("dl.tiles", kind.headline ?? [commonTiles(summary), kind.tiles]),
    summary.suggestions > 0 && rangeBar(summary.id, timeline, query),
    h(
      ".panels",
      timeline.slots.length
        ? [kind.opening, costCard(data, kind.course), kind.panels]
        : [h(".card.wide", { key: "empty" }, placeholder(empty)), kind.timeless],
    ),
    h("p.note.hint", wheel && !data.problem.holdout && NO_HOLDOUT),
    details(data, kind.gauges),
    h("div", wheel?.form),
    h("div", data.why && whyDialog(data, query.device)),
  ];
}

function commonTiles(summary) {
  const change = trend(summary);
  const unanswered = [
    ["open", summary.open],
    ["failed", summary.failed],
    ["from logs", summary.logged],
  ]
    .filter(([, value]) => value > 0)
    .map(([label, value]) => `${count(value)} ${label}`);
  const averaged = Math.min(summary.recent_costs.length, RECENT);
  return [
    tile(
      "Recent cost",
      [number(summary.recent_cost), change],
      averaged ? `mean of the last ${plural(averaged, "slot")}` : "none reported",
    ),
    tile(
      "Slots",
      count(summary.suggestions),
      [`last feedback ${ago(summary.feedback_age_s)}`, ...unanswered].join(" · "),
    ),
  ];
}

function details({ summary, problem, learned, timeline }, charted) {
  const ontoggle = ({ target }) => {
    showsDetails = target.open;
    redraw();
  };
  const json = (title, value) => {
    const text = JSON.stringify(value, null, 2);
    const shown =
      text.length > MOST_TEXT ? `${text.slice(0, MOST_TEXT)}\n… (GET /deployments/${summary.id} has the rest)` : text;
    return h("section.card", { key: title }, h("header", h("h2", title)), h("pre.scroll", { tabindex: 0 }, shown));
  };
  return h(
    "details",
    { open: showsDetails, ontoggle },
    h("summary", "Definition and the controller’s own figures"),
    showsDetails &&
      h(
        ".panels",
        json("Definition", { controller: summary.controller, seed: summary.seed, problem }),
        json("Learned", learned),
        otherGauges(timeline, charted),
      ),
  );
}
