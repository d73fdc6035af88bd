// A tasks deployment: where traffic goes, how long it takes, what fails, and at which settings.

import { fitAxis } from "./axis.js";
import { h } from "./dom.js";
import { ago, count, number, percent, plural, scaleOf, sentenceCase, withUnit } from "./format.js";
import { limitCards } from "./limits.js";
import { linkWith } from "./place.js";
import { band, chart, line } from "./plot.js";
import { known, own, sum } from "./series.js";
import { colour, seriesColour } from "./theme.js";
import { basis, failuresCard, hasFailures, middles, periodBars, targetBars, targetsCard } from "./traffic.js";
import { spellSettings } from "./why.js";
import { card, legend, pill, placeholder, table, tile } from "./widgets.js";

export function tasks(data) {
  const { problem, learned, timeline } = data;
  const { traffic, knobs, budgets, costs } = timeline.decisions;
  const targets = problem.targets.map((target) => target.id ?? target);
  const inFlight = (name) => own(learned.targets, name)?.in_flight;
  const series = (budgets ?? []).map((values) => ({ slots: middles(traffic), values }));
  const limits = limitCards(problem, learned, timeline, series);
  const share = ({ tasks: sent }, target) => (100 * sent[target]) / sum(sent);
  return {
    size: [plural(targets.length, "target"), plural(knobs.length, "knob")],
    headline: tiles(data, sum(targets.map(inFlight))),
    course: { name: "Mean", x: middles(traffic), y: costs },
    opening: [
      targetsCard(data, { present: targets, drainable: targets }, [
        ["In flight now", ({ name }) => (inFlight(name) === undefined ? "–" : count(inFlight(name)))],
      ]),
      targetBars(timeline, "Traffic", {
        wide: true,
        note: "Each target’s share of the tasks.",
        height: share,
        axis: { title: "Share of tasks (%)", range: [0, 100] },
      }),
    ],
    panels: [
      delayCard(timeline),
      failuresCard(timeline, "Errors and timeouts, by target."),
      limits.cards,
      knobs.map((knob, place) => knobCard(timeline, knob, knobs.length % 2 && place === knobs.length - 1)),
      latestCard(timeline.decisions.latest, knobs.length > 0),
    ],
    gauges: limits.gauges,
    steerable: {
      targets,
      drainable: targets,
      knobs: Object.entries(problem.knobs ?? {}).map(([name, { levels, choices, min, max }]) => ({
        name,
        values: levels ?? choices,
        min,
        max,
      })),
    },
  };
}

function tiles({ summary, problem, timeline }, inFlight) {
  const { traffic, cost, stride, explored } = timeline.decisions;
  const { tasks: shown, failed, delay_s: delays } = traffic.all;
  const among = `of ${plural(shown, stride > 1 ? "sampled task" : "task")}`;
  const uncosted = failed > 0 && (problem.failure_cost ?? null) === null;
  return [
    tile("Tasks", count(summary.suggestions), `${count(inFlight)} in flight · feedback ${ago(summary.feedback_age_s)}`),
    shown > 0 && [
      tile("Mean cost", number(cost), uncosted ? "of those that succeeded" : among),
      delays && tile("Delay p95", withUnit(delays.p95, "s"), `median ${withUnit(delays.p50, "s")}`),
      tile("Failed", percent(failed / shown), `${count(failed)} ${among}`),
      tile("Explored", percent(explored / shown), `${count(explored)} ${among}`),
    ],
  ];
}

function delayCard(timeline) {
  const { traffic } = timeline.decisions;
  const wide = !hasFailures(timeline);
  if (!traffic.all.delay_s) return card("Delay", { wide }, placeholder("No task in this range reported delay_s."));
  const { factor, prefix } = scaleOf(traffic.all.delay_s.p95);
  const x = middles(traffic);
  const [median, tail] = ["p50", "p95"].map((rank) =>
    traffic.periods.map(({ delay_s: at }) => at && at[rank] / factor),
  );
  const { axis, marks } = fitAxis(`Delay (${prefix}s)`, x, tail, { including: [0] });
  const curves = [
    ["p95", tail, colour("series-1")],
    ["Median", median, colour("accent")],
  ];
  return card(
    "Delay",
    {
      wide,
      note: `Of the tasks that succeeded. ${basis(timeline)}`,
      aside: legend(curves.map(([name, , shade]) => [name, shade, "line"])),
    },
    chart(timeline, [...curves.map(([name, y, shade]) => line(name, x, y, shade)), marks], axis),
  );
}

function knobCard(timeline, { name, values, counts, spreads }, wide) {
  const title = `Knob: ${name}`;
  if (values ? !sum(counts.flat()) : !spreads.some(Boolean))
    return card(title, { wide }, placeholder("No task in this range had this knob."));
  if (values) {
    const parts = values.map((value, place) => [String(value), valueColour(place, values.length)]);
    const height = (_, value, period) => (100 * counts[period][value]) / sum(counts[period]);
    const { key, drawing } = periodBars(timeline, parts, height, { title: "Share of tasks (%)", range: [0, 100] });
    return card(title, { wide, aside: key }, drawing);
  }
  const x = middles(timeline.decisions.traffic);
  const [low, mean, high] = [0, 1, 2].map((part) => spreads.map((spread) => spread && spread[part]));
  const [accent, shade] = ["accent", "shade"].map(colour);
  const traces = [...band(["Lowest", "Highest"], x, low, high, shade), line("Mean", x, mean, accent)];
  const aside = legend([["Mean", accent, "line"], known(mean).length > 1 && ["Range", shade]]);
  return card(title, { wide, aside }, chart(timeline, traces, { title: "Value (your unit)" }));
}

/** A few values get shades of one colour, so that they are not taken for targets. */
function valueColour(place, among) {
  const opacity = Math.round(60 + (180 * place) / Math.max(among - 1, 1));
  return among > 5 ? seriesColour(place) : colour("knob") + opacity.toString(16);
}

function latestCard(latest, hasKnobs) {
  const madeBy = ({ holdout, paused, explored }) =>
    holdout ? "Baseline" : paused ? "Paused" : explored ? "Exploration" : "Controller";
  const columns = [
    ["Task", ({ slot }) => h("a", { href: linkWith({ slot }), title: "See why" }, count(slot))],
    ["Target", ({ target }) => h("bdi", target), "words"],
    [
      "Outcome",
      ({ outcome }) => (outcome === "failed" ? pill("bad", "Failed") : outcome === "ok" ? "OK" : sentenceCase(outcome)),
      "words",
    ],
    ["Decided by", madeBy, "words"],
    ...(hasKnobs ? [["Knobs", ({ knobs }) => h("bdi", spellSettings(knobs) || "–"), "words long"]] : []),
    ["Delay", ({ delay_s: delay }) => withUnit(delay, "s")],
    ["Cost", ({ cost }) => number(cost)],
  ];
  return card(
    "Latest tasks",
    { wide: true, note: "Open one to see why." },
    h(".stacked", table("tasks", columns, latest.toReversed())),
  );
}
