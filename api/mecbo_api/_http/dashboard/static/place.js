// Where the reader is. All of it stands after the `#`, so a link shows another reader the same thing.

import { withQuery } from "./api.js";

export function here() {
  const [, path, query] = location.hash.match(/^#?([^?]*)\??(.*)$/s);
  const named = path.match(/^\/deployments\/(.+)$/s)?.[1];
  return { id: named ? decode(named) : null, query: Object.fromEntries(new URLSearchParams(query)) };
}

export const linkTo = (id, query = {}) => withQuery(id ? `#/deployments/${encodeURIComponent(id)}` : "#/", query);

/** This place, with some of its query changed. */
export function linkWith(changes) {
  const { id, query } = here();
  return linkTo(id, { ...query, ...changes });
}

export const go = (changes) => location.assign(linkWith(changes));

/** For typing, which should not fill the browser's history. */
export const amend = (changes) => location.replace(linkWith(changes));

function decode(text) {
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
}
