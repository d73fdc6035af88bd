// Charts over slots, drawn by Plotly in the page's colours.

import { h } from "./dom.js";
import { clock, count, day, isToday, sentenceCase, timeOfDay } from "./format.js";
import { go } from "./place.js";
import { known } from "./series.js";
import { inWords } from "./steering.js";
import { colour } from "./theme.js";

const CONFIG = {
  displayModeBar: false,
  doubleClick: false,
  showTips: false,
  typesetMath: false,
  showAxisDragHandles: false,
};
const drawn = new WeakMap();
const sizes = new ResizeObserver((entries) => entries.forEach(({ target }) => paint(target)));
const DOUBLE_CLICK_MS = 350;
let loading, opening;

/** The script is megabytes, so only a page with charts fetches it. */
export function loadPlotly() {
  loading ??= new Promise((onload, reject) => {
    const onerror = () => {
      loading = null;
      reject(new Error("Plotly did not load."));
    };
    document.head.append(
      Object.assign(document.createElement("script"), { src: "assets/plotly.min.js", onload, onerror }),
    );
  });
  return loading;
}

/** Plotly reads tags and entities in every label, so a user's text must pass through here. */
export const asText = (text) => String(text).replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");

export function line(name, x, y, color, { dash, width = 2, ...more } = {}) {
  const mode = known(y).length < 3 ? "lines+markers" : "lines";
  return {
    name: asText(name),
    x,
    y,
    mode,
    line: { color, width, dash },
    marker: { color },
    connectgaps: true,
    ...more,
  };
}

export function dots(name, x, y, color) {
  return { name: asText(name), x, y, mode: "markers", marker: { color, size: x.length > 150 ? 3.5 : 5 } };
}

/** The lower edge is drawn no lower than `floor`, since a logarithmic axis has no place for zero. */
export function band([lowName, highName], x, low, high, color, floor = -Infinity) {
  const edge = { x, mode: "lines", line: { width: 0, color }, connectgaps: true };
  const lower = {
    y: low.map((value) => (value === null ? null : Math.max(value, floor))),
    customdata: low,
    hovertemplate: "%{customdata:.4~g}",
  };
  return [
    { ...edge, ...lower, name: lowName },
    { ...edge, name: highName, y: high, fill: "tonexty", fillcolor: color },
  ];
}

/** A dashed line across the chart, which the axis always reaches. */
export const limit = ({ first, last }, value) =>
  line("Limit", [first - 0.5, last + 0.5], [value, value], colour("bad"), {
    dash: "dash",
    width: 1.5,
    mode: "lines",
    hoverinfo: "skip",
  });

/** A line down the chart before each `[slot, text]`, under a flag that shows the text when pointed at. */
export function flags(events, color, dash) {
  const across = { type: "line", yref: "paper", y0: 0, y1: 1, line: { color, width: 1.25, dash } };
  const flag = { yref: "paper", y: 1, text: "▼", showarrow: false, yanchor: "middle", font: { color, size: 11 } };
  return {
    shapes: events.map(([slot]) => ({ ...across, x0: slot - 0.5, x1: slot - 0.5 })),
    annotations: events.map(([slot, text]) => ({ ...flag, x: slot - 0.5, hovertext: asText(text) })),
  };
}

/**
 * `y` is a Plotly axis with a plain `title` and perhaps a `note`. Dragging across the chart chooses a range of slots,
 * and if it `opens`, a click opens that slot's decision. Every chart shows the operator's commands.
 */
export function chart(
  timeline,
  traces,
  { title, note, ...y },
  { height = 230, label = title, annotations = [], shapes = [], opens = false, ...layout } = {},
) {
  const { first, last, noun, commands } = timeline;
  const given = commands.map((command) => [command.slot, `${clock(command.at)} ${inWords(command)}`]);
  const commanded = flags(given, colour("held"));
  const grid = colour("grid");
  const axis = {
    gridcolor: grid,
    zeroline: false,
    automargin: true,
    exponentformat: "e",
    minexponent: 6,
    separatethousands: true,
    ticks: "",
    ticklabelstandoff: 6,
  };
  const titled = (text) => ({ text: asText(text), standoff: 10, font: { size: 12 } });
  const corner = { xref: "paper", yref: "paper", x: 1, y: 1, yshift: -12, showarrow: false };
  const figure = {
    data: traces,
    layout: {
      height,
      margin: { l: 68, r: 12, t: 8, b: 54 },
      font: { family: getComputedStyle(document.body).fontFamily, size: 11.5, color: colour("muted") },
      paper_bgcolor: "#0000",
      plot_bgcolor: "#0000",
      showlegend: false,
      hovermode: "x unified",
      hoverlabel: {
        bgcolor: colour("surface"),
        bordercolor: colour("border"),
        font: { color: colour("text") },
        namelength: -1,
      },
      // On a touch screen, a drag must scroll the page.
      dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom",
      xaxis: {
        ...axis,
        title: titled(`${sentenceCase(noun)} and time`),
        range: [first - 0.5, last + 0.5],
        showgrid: false,
        showline: true,
        linecolor: colour("border"),
        hoverformat: ",d",
        tickangle: 0,
        spikecolor: colour("faint"),
        spikethickness: -1,
        spikedash: "solid",
        unifiedhovertitle: { text: `${sentenceCase(noun)} %{x:,d}` },
      },
      yaxis: { ...axis, title: titled(title), fixedrange: true, hoverformat: ".4~g", nticks: 6, ...y },
      annotations: [...annotations, ...commanded.annotations, ...(note ? [{ ...corner, text: note }] : [])],
      shapes: [...shapes, ...commanded.shapes],
      ...layout,
    },
  };
  const draw = (element) => {
    if (!drawn.has(element)) sizes.observe(element);
    drawn.set(element, { ...drawn.get(element), wanted: JSON.stringify(figure), timeline, opens });
    paint(element);
  };
  return h(".chart", {
    key: "chart",
    role: "img",
    "aria-label": `${label}, ${noun}s ${first} to ${last}`,
    style: { height: `${height}px` },
    draw,
    erase,
  });
}

function paint(element) {
  const state = drawn.get(element);
  const width = element.clientWidth;
  if (!state || !width || element.matches(":active") || (state.painted === state.wanted && state.width === width))
    return;
  const isNew = !state.painted;
  Object.assign(state, { painted: state.wanted, width });
  const { data, layout } = JSON.parse(state.wanted);
  Plotly.react(
    element,
    data,
    { ...layout, width, xaxis: { ...layout.xaxis, ...ticks(state.timeline, width) } },
    CONFIG,
  );
  if (!isNew) return;
  element.on("plotly_relayout", zoom).on("plotly_doubleclick", zoomOut);
  if (state.opens) element.on("plotly_click", open);
}

/** Round slots, each over the time of the first drawn slot from there on. A day is named where it changes. */
function ticks({ first, last, slots, at }, width) {
  const most = Math.min(Math.max((width - 80) / 68, 2), 11);
  const least = Math.max((last - first) / most, 1);
  const decade = 10 ** Math.floor(Math.log10(least));
  const step = [1, 2, 5, 10].map((each) => each * decade).find((each) => each >= least);
  const start = Math.ceil(first / step);
  const tickvals = Array.from({ length: Math.floor(last / step) - start + 1 }, (_, place) => (start + place) * step);
  const times = tickvals.map((tick) => at[slots.findIndex((slot) => slot >= tick)]);
  const ticktext = times.map((time, place) => {
    const isNewDay = place ? day(time) !== day(times[place - 1]) : !isToday(time);
    return `${count(tickvals[place])}<br>${isNewDay ? `${day(time)} ${timeOfDay(time).slice(0, 5)}` : timeOfDay(time)}`;
  });
  return { tickvals, ticktext };
}

/** Waits, since the click may be the first half of a double one. */
function open({ points: [{ x }] }) {
  clearTimeout(opening);
  opening = setTimeout(() => go({ slot: x }), DOUBLE_CLICK_MS);
}

function zoomOut() {
  clearTimeout(opening);
  go({ first: null, last: null });
}

function zoom({ "xaxis.range[0]": from, "xaxis.range[1]": to }) {
  if (from === undefined) return;
  const first = Math.max(Math.round(from), 0);
  go({ first, last: Math.max(Math.round(to), first), latest: null });
}

function erase(element) {
  sizes.unobserve(element);
  drawn.delete(element);
  Plotly.purge(element);
}
