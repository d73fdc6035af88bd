// Arithmetic on lists in which any value may be missing.

import { isNumber } from "./format.js";

export const known = (values) => values.filter(isNumber);
export const sum = (values) => known(values).reduce((total, value) => total + value, 0);
export const largest = (values) => known(values).reduce((a, b) => Math.max(a, b), -Infinity);
export const least = (values) => known(values).reduce((a, b) => Math.min(a, b), Infinity);

/** At each place, the mean of the latest `size` values that are known. */
export function trailingMean(values, size) {
  const latest = [];
  return values.map((value) => {
    if (isNumber(value) && latest.push(value) > size) latest.shift();
    return latest.length ? sum(latest.map((each) => each / latest.length)) : null;
  });
}

/** Whether the means of the earlier and the later half are more than two standard errors apart. */
export function halvesDiffer(values) {
  const half = Math.floor(values.length / 2);
  const [earlier, later] = [values.slice(0, half), values.slice(-half)].map((part) => {
    const mean = sum(part) / half;
    return { mean, error: Math.hypot(...part.map((value) => value - mean)) / half };
  });
  return Math.abs(later.mean - earlier.mean) > 2 * Math.hypot(earlier.error, later.error);
}

/** A lookup by a user's name, which may be `constructor`. */
export const own = (object, name) => (object && Object.hasOwn(object, name) ? object[name] : undefined);
