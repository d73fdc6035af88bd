// Asks for an API key.

import { h } from "./dom.js";

export function keyPrompt(wasRefused, useKey) {
  const onsubmit = (event) => {
    event.preventDefault();
    useKey(event.target.querySelector("input").value.trim());
  };
  // The field has no name, so no way of submitting the form could put the key in a URL.
  const field = { id: "key", type: "password", required: true, autocomplete: "off", draw: focusOnce };
  return h(
    "form.card.alone",
    { key: "prompt", onsubmit },
    h("h1", "This server needs a key"),
    h(
      "p",
      "Use the value of ",
      h("code", "MECBO_API_KEY"),
      ", or a key from ",
      h("code", "mecbo keys create"),
      ". A read-only key shows everything but the controls’ buttons. It is kept until this tab closes.",
    ),
    h("label", { for: "key" }, "API key"),
    h(".row", h("input", field), h("button.primary", "Open")),
    h("p.error", { role: "alert" }, wasRefused && "That key is unknown or revoked."),
  );
}

function focusOnce(input) {
  if (!input.dataset.seen) input.focus();
  input.dataset.seen = "yes";
}
