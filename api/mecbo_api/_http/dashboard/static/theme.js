// Light or dark: the system's choice, unless the reader has made another.

import { lasting } from "./storage.js";

const system = matchMedia("(prefers-color-scheme: dark)");
const listeners = [];

export const isDark = () => document.documentElement.dataset.theme === "dark";
export const onThemeChange = (listener) => listeners.push(listener);

export function toggleTheme() {
  const dark = !isDark();
  lasting.set("theme", dark === system.matches ? null : dark ? "dark" : "light");
  apply();
}

/** A colour of theme.css, for Plotly, which cannot read CSS variables. */
export const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();

const SERIES = 8;

/** The colour of series `number`. Past the palette's end it starts again, paler. */
export function seriesColour(number) {
  return colour(`series-${number % SERIES}`) + ["", "99", "55"][Math.floor(number / SERIES) % 3];
}

function apply() {
  document.documentElement.dataset.theme = lasting.get("theme") ?? (system.matches ? "dark" : "light");
  for (const listener of listeners) listener();
}

system.addEventListener("change", apply);
apply();
