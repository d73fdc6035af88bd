// Chooses the slots shown, and downloads them.

import { download } from "./api.js";
import { h } from "./dom.js";
import { count } from "./format.js";
import { go } from "./place.js";
import { redraw } from "./redraw.js";
import { choices, icon } from "./widgets.js";

const LATEST = [10_000, 1000, 100];
const downloads = { busy: new Set(), error: null };

export function rangeBar(id, timeline, { first, last, latest }) {
  const unbounded = { first: null, last: null };
  const presets = LATEST.map((size) => [
    `Last ${count(size)}`,
    { ...unbounded, latest: size },
    Number(latest) === size,
  ]);
  const bound = (label, value, shown) =>
    h("input", {
      type: "number",
      min: 0,
      "aria-label": label,
      value,
      placeholder: timeline.slots.length ? shown : "",
      onchange,
    });
  return h(
    ".toolbar",
    choices("Slots shown", [["All", { ...unbounded, latest: null }, !first && !last && !latest], ...presets]),
    h(".bounds", "Slots", bound("First slot", first, timeline.first), "to", bound("Last slot", last, timeline.last)),
    h(
      ".row.downloads",
      ["slots", "decisions"].map((rows) => downloadButton(id, { rows, first, last, latest })),
    ),
    downloads.error?.id === id && h("p.error", { role: "alert" }, downloads.error.message),
  );
}

function onchange({ target }) {
  const inputs = [...target.parentElement.querySelectorAll("input")];
  const ends = inputs.map(({ value }) => (value === "" ? null : Math.min(Math.max(Math.round(value), 0), 1e15)));
  if (!ends.includes(null)) ends.sort((a, b) => a - b);
  go({ first: ends[0], last: ends[1], latest: null });
}

function downloadButton(id, query) {
  const name = `${id}-${query.rows}.csv`;
  const onclick = async () => {
    if (downloads.busy.has(name)) return;
    downloads.busy.add(name);
    downloads.error = null;
    redraw();
    await download(`_dashboard/deployments/${encodeURIComponent(id)}/history.csv`, query, name).catch((error) => {
      downloads.error = { id, message: `The download failed. ${error.message}` };
    });
    downloads.busy.delete(name);
    redraw();
  };
  const label = query.rows === "slots" ? "History CSV" : "Decisions CSV";
  return h(
    "button",
    { onclick, title: "Every slot in the range shown" },
    icon("download"),
    downloads.busy.has(name) ? "Downloading…" : label,
  );
}
