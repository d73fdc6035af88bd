// How to make a first deployment.

import { hasKey } from "./api.js";
import { h } from "./dom.js";

export const FIRST_ID = "my-first-cell";

function steps() {
  const key = hasKey() ? ' -H "Authorization: Bearer $MECBO_API_KEY"' : "";
  const address = (path) =>
    new URL(path, location.href.split("#")[0]).href.replace(/\/\/[^/]*@/, "//").replaceAll("'", "%27");
  const post = (path) => `curl -sS '${address(path)}'${key} \\\n  -H 'Content-Type: application/json' \\\n  -d`;
  return [
    [
      "Describe your network",
      "One camera, which can run its task itself or send it to one of two stations.",
      `${post("deployments")} '{"id": "${FIRST_ID}", "problem": {"kind": "offloading", "stations": ["north", "south"],
       "devices": [{"id": "cam-1", "power_w": {"max": 0.1}, "cpu_hz": {"max": 1e9}}]}}'`,
    ],
    [
      "Ask what to do",
      "The answer holds a decision for each device, and the id to report it under.",
      `ANSWER=$(${post("suggest")} '{"deployment": "${FIRST_ID}"}'); echo "$ANSWER"
SUGGESTION=$(echo "$ANSWER" | sed 's/.*"suggestion":"\\([^"]*\\)".*/\\1/')`,
    ],
    [
      "Report what it cost",
      "Any unit will do, and lower is better. Repeat steps 2 and 3 in every slot.",
      `${post("observe")} '{"deployment": "${FIRST_ID}", "suggestion": "'"$SUGGESTION"'", "cost": 1.31}'`,
    ],
  ];
}

export function firstSteps() {
  const step = ([title, text, command]) =>
    h(
      "li",
      h("div", h("h2", title), h("p.note", text)),
      h(
        ".command",
        h("pre", { tabindex: 0 }, command),
        h("button", { onclick: copy, "aria-label": `Copy: ${title}` }, "Copy"),
      ),
    );
  return h(
    "section.card",
    { key: "first-steps" },
    h(
      "p.lead",
      "A deployment is one network for mecbo to learn. Paste these into a shell, and it appears here.",
      hasKey() && [" They take your key from ", h("code", "MECBO_API_KEY"), "."],
    ),
    h("ol.steps", steps().map(step)),
    h(
      "p.note",
      "To watch simulated devices instead, run ",
      h("code", `mecbo-sim run battery --url ${new URL(".", location.href).href} --pace 0.2 --keep`),
      ". The ",
      h("a", { href: "docs" }, "API page"),
      " has every call.",
    ),
  );
}

async function copy({ target: button }) {
  const command = button.previousElementSibling;
  getSelection().selectAllChildren(command);
  // The clipboard API is missing on plain HTTP beyond localhost.
  await (navigator.clipboard?.writeText(command.textContent) ?? Promise.reject()).catch(() =>
    document.execCommand("copy"),
  );
}
