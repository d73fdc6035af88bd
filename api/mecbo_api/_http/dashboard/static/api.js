// Calls to the server. The key travels in a header, and is kept only for this tab.

import { forThisTab } from "./storage.js";

export class Refusal extends Error {
  constructor(status, detail) {
    super(detail);
    this.status = status;
  }
}

export const hasKey = () => Boolean(forThisTab.get("key"));
export const setKey = (key) => forThisTab.set("key", key);

export function withQuery(path, query) {
  const given = Object.entries(query).filter(([, value]) => value !== null && value !== undefined && value !== "");
  return given.length ? `${path}?${new URLSearchParams(given)}` : path;
}

/** Paths are relative, so that the pages also work under a proxy's prefix. */
export async function call(path, query = {}, signal = null, body = undefined) {
  const key = forThisTab.get("key");
  if (key && !/^[ -~]+$/.test(key)) throw new Refusal(401, "A key is printable ASCII.");
  const headers = key ? { Authorization: `Bearer ${key}` } : {};
  if (body) headers["Content-Type"] = "application/json";
  const method = body ? "POST" : "GET";
  const response = await fetch(withQuery(path, query), { method, headers, body, signal, cache: "no-store" });
  if (response.ok) return response;
  const problem = await response.json().catch(() => ({}));
  throw new Refusal(response.status, problem.detail ?? `The server answered ${response.status}.`);
}

export const get = async (...request) => (await call(...request)).json();
export const post = (path, body) => call(path, {}, null, JSON.stringify(body));

/** A plain link could not carry the key, so the file is fetched and then handed to the browser. */
export async function download(path, query, name) {
  const address = URL.createObjectURL(await (await call(path, query)).blob());
  Object.assign(document.createElement("a"), { href: address, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(address), 60_000);
}
