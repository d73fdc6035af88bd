// The frame around every view, and the loop that keeps the view up to date.

import { Refusal, hasKey, setKey } from "./api.js";
import * as deployment from "./deployment.js";
import { h, render } from "./dom.js";
import { keyPrompt } from "./key-prompt.js";
import * as list from "./list.js";
import { here } from "./place.js";
import { onRedraw, onReload } from "./redraw.js";
import { isDark, onThemeChange, toggleTheme } from "./theme.js";
import { icon, notice } from "./widgets.js";

const PERIOD_MS = 2000;
const PATIENCE_MS = 60_000;
// After slow work the page rests this many times as long, so that watching adds little load.
const REST = 4;
const LONGEST_REST_MS = 10_000;

const state = { shown: null, error: null, frozen: false, loading: false };
let timer, underWay;

async function refresh() {
  clearTimeout(timer);
  underWay?.abort();
  const attempt = (underWay = new AbortController());
  const place = here();
  const started = performance.now();
  const deadline = setTimeout(() => attempt.abort(), PATIENCE_MS);
  const earlier = state.shown?.place.id === place.id ? state.shown : null;
  let outcome;
  try {
    const data = await (place.id ? deployment : list).load(place, attempt.signal, earlier?.data);
    outcome = { shown: { place, data }, error: null };
  } catch (error) {
    // While the server is away, the last answer stays on show. What it has refused does not.
    outcome = { shown: isRefused(error) ? null : earlier, error };
  }
  clearTimeout(deadline);
  if (attempt !== underWay) return;
  const moved = state.shown && state.shown.place.id !== place.id;
  Object.assign(state, outcome, { loading: false });
  try {
    draw();
  } finally {
    // A first load is slow for reasons that do not recur.
    const rest = earlier ? Math.min(REST * (performance.now() - started), LONGEST_REST_MS) : 0;
    if (state.error?.status !== 401) timer = setTimeout(poll, Math.max(rest, PERIOD_MS));
  }
  if (moved) {
    scrollTo(0, 0);
    document.querySelector("h1")?.focus({ preventScroll: true });
  }
}

const isRefused = (error) => error instanceof Refusal && error.status < 500;

function poll() {
  if (!state.frozen && !document.hidden && state.error?.status !== 401) refresh();
}

function useKey(key) {
  setKey(key);
  state.shown = null;
  refresh();
}

function toggleFrozen() {
  state.frozen = !state.frozen;
  if (state.frozen && !state.loading) {
    underWay?.abort();
    underWay = null;
  }
  draw();
  poll();
}

function draw() {
  document.title = `${state.shown?.place.id ?? "Deployments"} · mecbo`;
  const main = h("main", { "aria-busy": String(state.loading) }, content());
  render(document.getElementById("app"), [topBar(), main]);
}

function content() {
  const { shown, error } = state;
  if (error?.status === 401) return keyPrompt(hasKey(), useKey);
  if (isRefused(error)) {
    const title = { 403: "Not allowed", 404: "No such deployment" }[error.status] ?? "This cannot be shown";
    const back = h("a.button", { href: "#/" }, "All deployments");
    return h("section.card.alone", h("h1", { tabindex: -1 }, title), h("p", error.message), back);
  }
  const cause = error instanceof Refusal ? error.message : "The server does not answer.";
  return [
    error && notice("bad", shown ? "Out of date" : "No data", `${cause} The page keeps trying.`),
    shown &&
      h("div", { key: `/${shown.place.id}` }, (shown.place.id ? deployment : list).view(shown.data, shown.place)),
    !shown && !error && h("p.placeholder", "Loading…"),
  ];
}

function topBar() {
  const status = state.frozen ? "Frozen" : state.error && !isRefused(state.error) ? "Offline" : "Live";
  const freeze = { onclick: toggleFrozen, title: state.frozen ? "Update this page again" : "Stop updating this page" };
  const theme = `Switch to ${isDark() ? "light" : "dark"} colours`;
  const locked = state.error?.status === 401;
  return h(
    "header.top",
    h("a.brand", { href: "#/" }, h("img", { src: "assets/icon.svg", alt: "" }), "mecbo"),
    h(
      "nav",
      { "aria-label": "Pages" },
      h("a", { href: "#/", "aria-current": "page" }, "Deployments"),
      h("a", { href: "docs" }, "API"),
    ),
    !locked && h("button.plain.pulse", { ...freeze, class: status.toLowerCase() }, status),
    !locked &&
      hasKey() &&
      h(
        "button.plain",
        { onclick: () => useKey(null), title: "Forget the key", "aria-label": "Forget the key" },
        icon("lock"),
      ),
    h("button.plain", { onclick: toggleTheme, title: theme, "aria-label": theme }, icon("theme")),
  );
}

function arrive() {
  state.loading = true;
  draw();
  refresh();
}

addEventListener("hashchange", arrive);
document.addEventListener("visibilitychange", poll);
onThemeChange(draw);
onRedraw(draw);
onReload(refresh);
arrive();
