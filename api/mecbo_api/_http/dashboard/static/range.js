// Chooses the slots shown, and downloads them.

import { download } from "./api.js";
import { h } from "./dom.js";
import { count, sentenceCase } from "./format.js";
import { go } from "./place.js";
import { redraw } from "./redraw.js";
import { choices, icon } from "./widgets.js";

const LATEST = [10_000, 1000, 100];
const downloads = { busy: new Set(), error: null };

export function rangeBar(id, timeline, { first, last, latest }) {
  const { noun } = timeline;
  const opened = {
    type: "number",
    min: 0,
    required: true,
    "aria-label": `Open a ${noun}`,
    placeholder: sentenceCase(noun),
  };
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
    choices(`${sentenceCase(noun)}s shown`, [
      ["All", { ...unbounded, latest: null }, !first && !last && !latest],
      ...presets,
    ]),
    h(
      ".bounds",
      `${sentenceCase(noun)}s`,
      bound(`First ${noun}`, first, timeline.first),
      "to",
      bound(`Last ${noun}`, last, timeline.last),
    ),
    h("form.bounds", { onsubmit }, h("input", opened), h("button", "Why?")),
    h(
      ".row.downloads",
      ["slots", "decisions"].map((rows) => downloadButton(id, { rows, first, last, latest })),
    ),
    downloads.error?.id === id && h("p.error", { role: "alert" }, downloads.error.message),
  );
}

function onsubmit(event) {
  event.preventDefault();
  go({ slot: event.target.querySelector("input").valueAsNumber });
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
    { onclick, title: "Every row in the range shown" },
    icon("download"),
    downloads.busy.has(name) ? "Downloading…" : label,
  );
}
