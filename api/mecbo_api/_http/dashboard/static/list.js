// All deployments.

import { get } from "./api.js";
import { h } from "./dom.js";
import { FIRST_ID, firstSteps } from "./first-steps.js";
import { ago, count, number } from "./format.js";
import { allClear, concerns, trend } from "./health.js";
import { linkTo } from "./place.js";
import { largest, least } from "./series.js";
import { choices, pager, pill, placeholder, searchBox } from "./widgets.js";

export async function load({ query: { search, show, page } }, signal) {
  return get("_dashboard/deployments", { search, show, page }, signal);
}

export function view({ items, paging, found, attention, may_create: mayCreate }, { query }) {
  const unsearched = !query.search?.trim();
  if (unsearched && !found) {
    const title = h("h1", { tabindex: -1 }, "No deployments yet");
    return mayCreate
      ? [h(".heading", title), firstSteps()]
      : h("section.card.alone", title, h("p", "There are none that this key may see."));
  }
  // The steps stay until the last of them has been taken.
  const halfway = mayCreate && unsearched && found === 1 && items[0]?.id === FIRST_ID && !items[0].observations;
  return [
    h(".heading", h("h1", { tabindex: -1 }, "Deployments")),
    h(
      ".toolbar",
      choices("Show", [
        [["All ", h("b", count(found))], { show: null, page: null }, !query.show],
        [
          ["Need attention ", h("b", { class: attention > 0 && "bad" }, count(attention))],
          { show: "attention", page: null },
          Boolean(query.show),
        ],
      ]),
      searchBox("Search by id", "search", query.search),
    ),
    h(
      ".card.flush",
      items.length
        ? listing(items)
        : placeholder(found ? "Nothing needs attention." : "No deployment’s id contains that."),
    ),
    pager(paging, "deployments"),
    halfway && firstSteps(),
  ];
}

function listing(items) {
  const heading = (text, name) => h("th", { scope: "col", class: name }, text);
  return h(
    "table.deployments",
    h(
      "thead",
      h(
        "tr",
        heading("Deployment"),
        heading("Status"),
        heading("Kind"),
        heading("Controller"),
        heading("Decisions", "figure"),
        heading("Recent cost", "figure"),
        heading("Trend"),
        heading("Last feedback", "figure"),
      ),
    ),
    h("tbody", items.map(row)),
  );
}

function row(item) {
  const troubles = [...new Map(concerns(item).map((each) => [each.title, each])).values()];
  const pills = troubles.length
    ? troubles.map(({ tone, title, message }) => pill(tone, title, message))
    : pill(...allClear(item));
  return h(
    "tr",
    { key: item.id },
    h("th.id", { scope: "row" }, h("a", { href: linkTo(item.id) }, item.id)),
    h("td.status", h(".pills", pills)),
    h("td.kind", item.kind),
    h("td.controller", item.controller.kind),
    h("td.slots.figure", { "data-noun": item.kind === "tasks" ? "tasks" : "slots" }, count(item.suggestions)),
    h("td.cost.figure", number(item.recent_cost)),
    h("td.course", h(".row", sparkline(item.recent_costs), trend(item))),
    h("td.age.figure", ago(item.feedback_age_s)),
  );
}

function sparkline(costs) {
  if (costs.length < 2) return null;
  const [low, high] = [least(costs), largest(costs)];
  // A spread of under a tenth of the cost is drawn as small, not stretched to the full height.
  const spread = Math.max(high - low, Math.abs(high) / 10) || 1;
  const points = costs.map((cost, place) => [
    (96 * place) / (costs.length - 1),
    12 - (20 * (cost - (low + high) / 2)) / spread,
  ]);
  return h("svg.spark", { viewBox: "0 0 96 24", "aria-hidden": "true" }, h("polyline", { points: points.join(" ") }));
}
