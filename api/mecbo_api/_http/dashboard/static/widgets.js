// Small parts that several views share.

import { h, render } from "./dom.js";
import { count } from "./format.js";
import { amend, linkWith } from "./place.js";

const ICONS = {
  theme: "M13.5 9.5A5.8 5.8 0 0 1 6.5 2.5a5.8 5.8 0 1 0 7 7z",
  lock: "M3.5 7h9v6.5h-9zM5.5 7V5a2.5 2.5 0 0 1 5 0v2",
  download: "M8 2.5v8M4.5 7.5 8 11l3.5-3.5M3 13.5h10",
  good: "M3 8.5l3.2 3.2L13 4.5",
  warn: "M8 2 14.5 13.5h-13zM8 6.5v3M8 11.5v.1",
  bad: "M8 1.8a6.2 6.2 0 1 0 0 12.4A6.2 6.2 0 0 0 8 1.8zM8 5v3.5M8 11v.1",
  neutral: "M4 8h8",
  held: "M6 3.5v9M10 3.5v9",
  close: "M4 4l8 8M12 4l-8 8",
};
const TYPING_MS = 200;

export const icon = (name) =>
  h("svg.icon", { viewBox: "0 0 16 16", "aria-hidden": "true" }, h("path", { d: ICONS[name] }));

/** A tone always comes with its own icon and words, so that colour is never the only sign. */
export const pill = (tone, text, title) => h("span.pill", { class: tone, title }, icon(tone), text);

export const notice = (tone, title, text) =>
  h("p.notice", { class: tone }, icon(tone), h("span", h("strong", `${title}. `), text));

export const tile = (label, value, note) => h(".tile", h("dt", label), h("dd.value", value), h("dd.note", note));

export function card(title, { note, aside, wide } = {}, ...content) {
  const heading = h("header", h("div", h("h2", title), note && h("p.note", note)), aside);
  return h("section.card", { key: title, class: wide && "wide", "aria-label": title }, heading, content);
}

/** Each pair is `[label, value]`. */
export const figures = (pairs) =>
  h(
    "dl.figures",
    pairs.filter(Boolean).map(([label, value]) => h("div", h("dt", label), h("dd", value))),
  );

/** It is modal for as long as it is drawn. */
export function dialog(title, onclose, ...content) {
  const onclick = ({ target }) => target.closest("dialog").close();
  const heading = h("header", h("h2", title), h("button.plain", { onclick, "aria-label": "Close" }, icon("close")));
  const draw = (element) => {
    render(element, [h("div", heading, content)]);
    if (!element.dataset.shown) element.showModal();
    element.dataset.shown = "yes";
  };
  return h("dialog", { key: title, "aria-label": title, onclose, draw });
}

export const placeholder = (text) => h("p.placeholder", text);

/** Each entry is `[label, colour, shape]`; the shapes are box, line, dash, dot, square and diamond. */
export function legend(entries) {
  const item = ([label, colour, shape = "box"]) =>
    h("li", h("i.mark", { class: shape, style: { color: colour } }), h("bdi", label));
  return h("ul.legend", entries.filter(Boolean).map(item));
}

/** Each choice is `[label, changes to the query, whether it is the present one]`. */
export function choices(label, options) {
  const link = ([text, changes, chosen]) => h("a", { href: linkWith(changes), "aria-current": chosen && "true" }, text);
  return h("nav.choices", { "aria-label": label }, options.map(link));
}

let typing;

export function searchBox(label, name, value) {
  const oninput = ({ target }) => {
    clearTimeout(typing);
    typing = setTimeout(() => target.isConnected && amend({ [name]: target.value, page: null }), TYPING_MS);
  };
  return h("input", { type: "search", placeholder: label, "aria-label": label, maxlength: 128, value, oninput });
}

export function pager({ page, size, total }, noun) {
  if (total <= size) return null;
  // At either end the link stays, pointing here, so that the keyboard's focus is not lost.
  const step = (text, to, possible) =>
    h("a.button", { href: linkWith({ page: possible ? to : page }), "aria-disabled": !possible && "true" }, text);
  return h(
    "nav.pager",
    { "aria-label": `Pages of ${noun}` },
    h("span", `${count((page - 1) * size + 1)}–${count(Math.min(page * size, total))} of ${count(total)}`),
    step("Previous", page - 1, page > 1),
    step("Next", page + 1, page * size < total),
  );
}

/** Each column is `[heading, cell of a row, class]`. The first names the row; the others are by default figures. */
export function table(label, columns, rows, most = 100) {
  const cells = (row) =>
    columns.map(([heading, cell, kind = "figure"], place) =>
      place ? h("td", { class: kind, "data-label": heading }, cell(row)) : h("th", { scope: "row" }, cell(row)),
    );
  const headings = columns.map(([heading, , kind = "figure"], place) =>
    h("th", { scope: "col", class: place > 0 && kind }, heading),
  );
  return [
    h(
      ".scroll",
      { tabindex: 0, role: "group", "aria-label": `Table of ${label}` },
      h(
        "table",
        h("thead", h("tr", headings)),
        h(
          "tbody",
          rows.slice(0, most).map((row) => h("tr", cells(row))),
        ),
      ),
    ),
    rows.length > most && h("p.note", `The first ${most} of ${count(rows.length)} ${label}.`),
  ];
}

export const meter = (share, colour) =>
  h(
    "span.meter",
    { "aria-hidden": "true" },
    h("i", { style: { width: `${100 * Math.min(share, 1) || 0}%`, color: colour } }),
  );
