// Numbers and times as people read them.

const NONE = "–";
const whole = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });
const threeDigits = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });
const paddedDigits = new Intl.NumberFormat("en", { minimumSignificantDigits: 3, maximumSignificantDigits: 3 });
const tenthDigits = new Intl.NumberFormat("en", { maximumFractionDigits: 1 });
const PREFIXES = ["p", "n", "µ", "m", "", "k", "M", "G", "T"];
const PERIODS = [
  [86400, "d"],
  [3600, "h"],
  [60, "min"],
  [1, "s"],
];

export const isNumber = Number.isFinite;
export const count = (value) => whole.format(value);
export const plural = (value, noun) => `${count(value)} ${noun}${value === 1 ? "" : "s"}`;

export const number = (value) => spell(value, threeDigits);

/** For columns, which trailing zeros keep aligned. */
export const padded = (value) => spell(value, paddedDigits);

function spell(value, digits) {
  if (!isNumber(value)) return NONE;
  const size = Math.abs(value);
  const extreme = size && (size < 1e-3 || size >= 1e7);
  const text = extreme
    ? value.toExponential(2).replace("e+", "e")
    : (size < 1000 && size ? digits : whole).format(value + 0);
  return text.replaceAll("-", "−");
}

/** `withUnit(0.05, "W")` is "50 mW". */
export function withUnit(value, unit) {
  if (!isNumber(value)) return NONE;
  const { factor, prefix } = scaleOf(Number(value.toPrecision(3)));
  return `${number(value / factor)} ${prefix}${unit}`;
}

export function scaleOf(value) {
  const step = value ? Math.max(-4, Math.min(4, Math.floor(Math.log10(Math.abs(value)) / 3))) : 0;
  return { factor: 1000 ** step, prefix: PREFIXES[step + 4] };
}

export function percent(share) {
  if (!isNumber(share)) return NONE;
  const value = share * 100;
  // Rounding must not turn a few failures into none, nor nearly all into all.
  if (value > 0 && value < 0.05) return "< 0.1 %";
  if (value >= 99.5 && value < 100) return `${Math.floor(value * 10) / 10} %`;
  return `${number(Number(value.toFixed(Math.abs(value) < 10 ? 1 : 0)))} %`;
}

/** A share to a tenth of a percent, for figures that are compared with a limit. */
export const tenths = (share) =>
  isNumber(share) ? `${tenthDigits.format(share * 100 + 0).replace("-", "−")} %` : NONE;

const dateOf = (time) => new Date(typeof time === "string" ? time : time * 1000);
export const timeOfDay = (time) => dateOf(time).toLocaleTimeString("en-GB");
export const day = (time) => dateOf(time).toLocaleDateString("en-GB", { day: "numeric", month: "short" });
export const isToday = (time) => dateOf(time).toDateString() === new Date().toDateString();

/** Unix seconds or an ISO time, in the reader's time zone. */
export const clock = (time) => (isToday(time) ? timeOfDay(time) : `${day(time)} ${timeOfDay(time)}`);

export function duration(seconds) {
  const [length, unit] = PERIODS.find(([length]) => seconds >= length) ?? PERIODS.at(-1);
  return `${count(Math.floor(seconds / length))} ${unit}`;
}

export const ago = (seconds) => (!isNumber(seconds) ? "never" : seconds < 5 ? "just now" : `${duration(seconds)} ago`);

export function sentenceCase(name) {
  const words = String(name).replaceAll("_", " ");
  return words.charAt(0).toUpperCase() + words.slice(1);
}
