// Arithmetic on lists in which any value may be missing.

import { isNumber } from "./format.js";

export const known = (values) => values.filter(isNumber);
export const sum = (values) => known(values).reduce((total, value) => total + value, 0);
export const largest = (values) => known(values).reduce((a, b) => Math.max(a, b), -Infinity);
export const least = (values) => known(values).reduce((a, b) => Math.min(a, b), Infinity);

export function mean(values) {
  const given = known(values);
  return given.length ? sum(given.map((value) => value / given.length)) : null;
}

/** The mean of each value and up to `reach` on either side. It narrows at the start, where costs fall fastest. */
export function smooth(values, reach) {
  return values.map((_, place) => {
    const near = Math.min(reach, place);
    return mean(values.slice(place - near, place + near + 1));
  });
}

/** A lookup by a user's name, which may be `constructor`. */
export const own = (object, name) => (object && Object.hasOwn(object, name) ? object[name] : undefined);
