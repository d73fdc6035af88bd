// One deployment: what all kinds show alike, around the panels of its own kind.

import { get } from "./api.js";
import { consensus, convex } from "./box.js";
import { costCard } from "./cost.js";
import { h } from "./dom.js";
import { ago, count, number, plural } from "./format.js";
import { otherGauges } from "./gauges.js";
import { allClear, concerns, trend } from "./health.js";
import { offloading } from "./offloading.js";
import { loadPlotly } from "./plot.js";
import { rangeBar } from "./range.js";
import { redraw } from "./redraw.js";
import { routing } from "./routing.js";
import { notice, pill, placeholder, tile } from "./widgets.js";

// Each gives `{size, tiles, panels, gauges}`, the last being the names of those that its panels chart.
const KINDS = { offloading, routing, convex, consensus };
const MOST_TEXT = 50_000;
let showsDetails = false;

export async function load({ id, query: { first, last, latest, device, page } }, signal, earlier) {
  const path = `deployments/${encodeURIComponent(id)}`;
  const summary = await get(`_dashboard/${path}`, {}, signal);
  const query = { first, last, latest, device, page };
  const stamp = JSON.stringify([summary.version, query]);
  if (stamp === earlier?.stamp) return { ...earlier, summary };
  const [{ problem, learned }, timeline] = await Promise.all([
    get(path, {}, signal),
    get(`_dashboard/${path}/timeline`, query, signal),
    loadPlotly(),
  ]);
  return { stamp, summary, problem, learned: learned ?? {}, timeline };
}

export function view(data, { query }) {
  const { summary, timeline } = data;
  const kind = KINDS[summary.kind](data, query);
  const troubles = concerns(summary);
  const empty = summary.suggestions
    ? "No slots are stored in this range."
    : "No slots yet. Charts appear after the first call to /suggest.";
  return [
    h(
      ".heading",
      h("h1", { tabindex: -1 }, summary.id),
      !troubles.length && pill(...allClear(summary)),
      h(
        "p.facts",
        [summary.kind, summary.controller.kind, ...kind.size].map((fact) => h("span", fact)),
      ),
    ),
    h(
      "div",
      { role: "status" },
      troubles.map(({ tone, title, message }) => notice(tone, title, message)),
    ),
    h("dl.tiles", commonTiles(summary), kind.tiles),
    summary.suggestions > 0 && rangeBar(summary.id, timeline, query),
    h(
      ".panels",
      timeline.slots.length
        ? [costCard(data), kind.panels]
        : [h(".card.wide", { key: "empty" }, placeholder(empty)), kind.timeless],
    ),
    details(data, kind.gauges),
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
  const averaged = Math.min(summary.recent_costs.length, 20);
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
