// What an offloading controller believes of each device and target.

import { h } from "./dom.js";
import { count, isNumber, padded, percent, withUnit } from "./format.js";
import { linkWith } from "./place.js";
import { largest, least, own } from "./series.js";
import { card, meter, placeholder } from "./widgets.js";

const TITLE = "What it believes";
// A device that is shown alone lists all its targets.
const MOST_TARGETS = 4;

export function beliefsCard(learned, { devices, paging }, colourOf) {
  const beliefs = devices
    .map((name) => [name, own(learned.devices, name)])
    .filter(([, belief]) => belief && typeof belief === "object");
  const costs = beliefs
    .map(([name, belief]) => [name, entriesWith(belief, "cost")])
    .filter(([, targets]) => targets.length);
  const chances = beliefs
    .map(([name, belief]) => [name, entriesWith(belief.targets, "probability"), belief])
    .filter(([, targets]) => targets.length);
  const most = devices.length > 1 ? MOST_TARGETS : Infinity;
  const which = paging.total > devices.length ? ` For the ${count(devices.length)} devices listed above.` : "";
  if (costs.length) {
    const note = `The expected cost of a typical task on each target, with its 90 % interval, cheapest first. Each device has its own scale.${which}`;
    return card(
      TITLE,
      { wide: true, note },
      h(
        ".beliefs",
        costs.map(([name, targets]) => expectedCosts(name, targets, most, colourOf)),
      ),
    );
  }
  if (chances.length) {
    const note = `This controller has no cost for each target. These are its chances of choosing each.${which}`;
    return card(
      TITLE,
      { wide: true, note },
      h(
        ".beliefs",
        chances.map((each) => probabilities(...each, most, colourOf)),
      ),
    );
  }
  const reason = learned.devices
    ? "Nothing is known yet of these devices."
    : "This controller does not report what it believes.";
  return devices.length > 0 && card(TITLE, { wide: true }, placeholder(reason));
}

const entriesWith = (targets, field) => Object.entries(targets ?? {}).filter(([, belief]) => isNumber(belief?.[field]));

function expectedCosts(name, targets, most, colourOf) {
  targets.sort(([, a], [, b]) => a.cost - b.cost);
  const ends = targets.slice(0, most).flatMap(([, { cost, low, high }]) => [cost, low, high]);
  const scale = least(ends) > 0 ? Math.log : (value) => value;
  const [from, to] = [scale(least(ends)), scale(largest(ends))];
  const at = (value) => (100 * (scale(value) - from)) / (to - from) || 0;
  const row = ([target, { cost, low = cost, high = cost, ...settings }]) => {
    const range = `${padded(low)} to ${padded(high)}`;
    const interval = h(
      "span.interval",
      { role: "img", "aria-label": range, style: { color: colourOf(target) } },
      h("i", { style: { left: `${at(low)}%`, width: `${at(high) - at(low)}%` } }),
      h("b", { style: { left: `${at(cost)}%` } }),
    );
    return h(
      "li",
      { title: `${target}: ${range}, at ${setting(settings)}` },
      h("bdi", target),
      interval,
      h("span.figure", padded(cost)),
      h("span.figure.note", `${padded(low)}–${padded(high)}`),
    );
  };
  const [target, best] = targets[0];
  return device(name, ["cheapest: ", h("bdi", target), setting(best) && ` at ${setting(best)}`], targets, most, row);
}

function probabilities(name, targets, settings, most, colourOf) {
  targets.sort(([, a], [, b]) => b.probability - a.probability);
  const row = ([target, { probability }]) =>
    h("li", h("bdi", target), meter(probability, colourOf(target)), h("span.figure", percent(probability)));
  return device(name, setting(settings), targets, most, row);
}

function setting({ power_w: power, cpu_hz: frequency }) {
  return [isNumber(power) && withUnit(power, "W"), isNumber(frequency) && withUnit(frequency, "Hz")]
    .filter(Boolean)
    .join(", ");
}

function device(name, summary, targets, most, row) {
  const href = linkWith({ device: name, page: null });
  const link = h("a", { href, title: "Show this device alone" }, h("bdi", name));
  const more = targets.length - most;
  return h(
    "article",
    { key: name },
    h("header", h("h3", link), h("span.note", summary)),
    h("ul", targets.slice(0, most).map(row)),
    more > 0 && h("a.note", { href }, `${count(more)} more`),
  );
}
