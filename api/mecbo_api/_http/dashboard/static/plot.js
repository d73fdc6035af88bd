// Charts over slots, drawn by Plotly in the page's colours.

import { h } from "./dom.js";
import { go } from "./place.js";
import { known } from "./series.js";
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
let loading;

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

/** `y` is a Plotly axis with a plain `title` and perhaps a `note`. Dragging across the chart chooses a range of slots. */
export function chart(
  { first, last },
  traces,
  { title, note, ...y },
  { height = 220, label = title, annotations = [], ...layout } = {},
) {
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
      margin: { l: 68, r: 12, t: 8, b: 42 },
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
        title: titled("Slot"),
        range: [first - 0.5, last + 0.5],
        showgrid: false,
        showline: true,
        linecolor: colour("border"),
        tickformat: ",d",
        hoverformat: ",d",
        dtick: last - first < 8 ? 1 : undefined,
        tickangle: 0,
        spikecolor: colour("faint"),
        spikethickness: -1,
        spikedash: "solid",
        unifiedhovertitle: { text: "Slot %{x:,d}" },
      },
      yaxis: { ...axis, title: titled(title), fixedrange: true, hoverformat: ".4~g", nticks: 6, ...y },
      annotations: note ? [...annotations, { ...corner, text: note }] : annotations,
      ...layout,
    },
  };
  const draw = (element) => {
    if (!drawn.has(element)) sizes.observe(element);
    drawn.set(element, { ...drawn.get(element), wanted: JSON.stringify(figure) });
    paint(element);
  };
  return h(".chart", {
    key: "chart",
    role: "img",
    "aria-label": `${label}, slots ${first} to ${last}`,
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
  Plotly.react(element, data, { ...layout, width }, CONFIG);
  if (isNew) element.on("plotly_relayout", zoom).on("plotly_doubleclick", () => go({ first: null, last: null }));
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
