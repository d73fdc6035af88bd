// An offloading deployment: where tasks ran, at what settings, and why.

import { beliefsCard } from "./beliefs.js";
import { RECENT, changesOf, sampled } from "./cost.js";
import { h } from "./dom.js";
import { count, isNumber, number, percent, plural, scaleOf } from "./format.js";
import { limitCards } from "./limits.js";
import { asText, band, chart, line } from "./plot.js";
import { known, largest, own, sum } from "./series.js";
import { colour, seriesColour } from "./theme.js";
import { failuresCard, hasFailures, isFailing, targetBars, targetsCard } from "./traffic.js";
import { card, legend, pager, placeholder, searchBox, tile } from "./widgets.js";

const FEW_DEVICES = 8;
const FEW_TARGETS = 9;
const LONGEST_LABEL = 14;

export function offloading(data, query) {
  const { problem, learned, timeline } = data;
  const stations = problem.stations ?? [];
  const targets = ["local", ...stations];
  const { decisions } = timeline;
  const colours = decisions.targets.map((_, number) => (number ? seriesColour(number - 1) : colour("local")));
  const colourOf = (target) => colours[decisions.targets.indexOf(target)] ?? colour("local");
  const limits = limitCards(problem, learned, timeline);
  const beliefs = beliefsCard(learned, decisions, colourOf);
  return {
    size: [plural(problem.devices.length, "device"), plural(stations.length, "station")],
    tiles: [offloadedTile(decisions), coverageTile(timeline), networkTile(learned, stations)],
    panels: [
      limits.cards,
      targetsCard(data, { present: targets, drainable: stations }, loadColumns(problem, decisions.traffic)),
      targetBars(timeline, "Load", {
        wide: !hasFailures(timeline),
        note: "The mean number of devices on each target.",
        height: ({ tasks, slots }, target) => tasks[target] / slots,
        axis: { title: "Load (devices)" },
      }),
      failuresCard(timeline, "Tasks that were lost, by target."),
      devicesCard(timeline, colours, problem.devices.length > 1 || query.device ? query : null),
      beliefs,
      settingCard(timeline, "power_w", "Transmit power", "W", "sent their task to a station"),
      settingCard(timeline, "cpu_hz", "CPU frequency", "Hz", "ran their task themselves"),
    ],
    timeless: beliefs,
    gauges: limits.gauges,
    steerable: {
      targets,
      drainable: stations,
      devices: problem.devices.map(({ id }) => id),
      knobs: ["power_w", "cpu_hz"]
        .filter((name) => problem.devices.some((each) => each[name]))
        .map((name) => ({ name })),
    },
  };
}

function loadColumns({ capacity }, { all }) {
  const peak = ({ name, peak: most }) =>
    own(capacity, name) === undefined ? count(most) : `${count(most)} of ${count(capacity[name])}`;
  return [
    ["Mean load", ({ tasks }) => number(tasks / all.slots)],
    ["Peak load", peak],
  ];
}

function offloadedTile({ counts }) {
  const recent = counts.slice(-RECENT);
  const tasks = sum(recent.flat());
  return (
    tasks > 0 &&
    tile("Offloaded", percent(1 - sum(recent.map(([local]) => local)) / tasks), "of the latest tasks shown")
  );
}

function coverageTile({ cost, low, high }) {
  const checked = cost.map((value, at) => [low[at], value, high[at]]).filter((each) => each.every(isNumber));
  const inside = checked.filter(([from, value, to]) => from <= value && value <= to);
  return (
    checked.length > 0 &&
    tile(
      "Within prediction",
      percent(inside.length / checked.length),
      `of ${plural(checked.length, "cost")}; the aim is 90 %`,
    )
  );
}

/** Says what was detected. That nothing is changing just now would not mean that all is well. */
function networkTile(learned, stations) {
  const failing = stations.filter((name) => isFailing(learned, name));
  if (failing.length)
    return tile(
      "Stations",
      h("span.error", `${count(failing.length)} failing`),
      h("bdi", failing.slice(0, 5).join(", ")),
    );
  const latest = changesOf(learned).at(-1);
  return latest && tile("Last change", `Slot ${count(latest.slot)}`, latest.message);
}

function devicesCard(timeline, colours, query) {
  const { targets, devices, counts, paging, stride } = timeline.decisions;
  const aside = query && h(".row", searchBox("Find devices", "device", query.device), pager(paging, "devices"));
  const note = `Each device’s target, slot by slot. A gap is a slot with no task. ${sampled(stride)}`;
  const isListed = (number) => targets.length <= FEW_TARGETS || counts.some((each) => each[number]);
  return card(
    "Where tasks ran",
    { wide: true, note, aside },
    devices.length > 0 && legend(targets.map((name, number) => isListed(number) && [name, colours[number]])),
    h("div", paging.total > FEW_DEVICES && query?.device && sharesChart(timeline, colours)),
    h("div", devices.length ? targetsChart(timeline, colours) : placeholder("No device’s name contains that.")),
  );
}

const margin = (devices) => ({
  l: Math.max(68, 36 + 7 * Math.min(largest(devices.map(({ length }) => length)), LONGEST_LABEL)),
  r: 12,
  t: 8,
  b: 54,
});

function sharesChart(timeline, colours) {
  const { slots, targets, counts, devices, paging } = timeline.decisions;
  const traces = targets.map((name, number) => {
    const shares = counts.map((each) => (100 * (each[number] ?? 0)) / sum(each) || 0);
    return line(name, slots, shares, colours[number], { width: 0, stackgroup: "all", fillcolor: colours[number] });
  });
  const label = `Share of the tasks of ${count(paging.total)} devices on each target`;
  const used = traces.filter(({ y }) => y.some(Boolean));
  return chart(
    timeline,
    used,
    { title: "Share of tasks (%)", range: [0, 100], hoverformat: ".0f" },
    { height: 190, label, margin: margin(devices) },
  );
}

function targetsChart(timeline, colours) {
  const { slots, targets, devices, used } = timeline.decisions;
  const z = devices.map((_, row) => used.map((column) => column[row]));
  const edges = [
    timeline.first - 0.5,
    ...slots.slice(1).map((slot, at) => (slot + slots[at]) / 2),
    timeline.last + 0.5,
  ];
  const map = {
    type: "heatmap",
    x: edges,
    z,
    zmin: -0.5,
    zmax: targets.length - 0.5,
    showscale: false,
    hoverongaps: false,
    colorscale: colours.flatMap((each, number) => [
      [number / targets.length, each],
      [(number + 1) / targets.length, each],
    ]),
    text: z.map((row, at) =>
      row.map((number, column) => asText(`Slot ${count(slots[column])}: ${devices[at]} → ${targets[number]}`)),
    ),
    hoverinfo: "text",
  };
  const shorten = (name) =>
    [...name].length > LONGEST_LABEL ? `${[...name].slice(0, 6).join("")}…${[...name].slice(-7).join("")}` : name;
  const y = {
    title: "Device",
    range: [devices.length - 0.5, -0.5],
    showgrid: false,
    tickvals: devices.map((_, row) => row),
    ticktext: devices.map((name) => asText(shorten(name))),
  };
  const between = { type: "line", xref: "paper", x0: 0, x1: 1, line: { color: colour("surface"), width: 3 } };
  return chart(timeline, [map], y, {
    height: 62 + Math.max(devices.length * (devices.length > FEW_DEVICES ? 18 : 26), 48),
    label: "The target of each device",
    hovermode: "closest",
    margin: margin(devices),
    shapes: devices.slice(1).map((_, row) => ({ ...between, y0: row + 0.5, y1: row + 0.5 })),
  });
}

function settingCard(timeline, name, title, unit, who) {
  const { slots, [name]: spreads, paging } = timeline.decisions;
  const highest = known(spreads.map((spread) => spread?.[2]));
  if (!highest.length) return card(title, {}, placeholder(`No devices ${who} in these slots.`));
  const { factor, prefix } = scaleOf(largest(highest));
  const [low, mean, high] = [0, 1, 2].map((part) => spreads.map((spread) => spread && spread[part] / factor));
  const [accent, shade] = ["accent", "shade"].map(colour);
  const many = paging.total > 1;
  // A setting that few slots used is not joined up across the slots that did not.
  const rare = highest.length < slots.length / 2;
  const traces = [
    ...(many && !rare ? band(["Lowest", "Highest"], slots, low, high, shade) : []),
    line(many ? "Mean" : title, slots, mean, accent, { width: 1.5, ...(rare && { mode: "markers" }) }),
  ];
  const aside = many && legend([["Mean", accent, rare ? "dot" : "line"], !rare && ["Range", shade]]);
  return card(
    title,
    { note: `Of the devices that ${who}.`, aside },
    chart(timeline, traces, { title: `${title} (${prefix}${unit})`, rangemode: "tozero" }, { height: 200 }),
  );
}
