// Drains, pins and the pause: those in force, and the form that gives one.

import { post } from "./api.js";
import { h } from "./dom.js";
import { clock, duration } from "./format.js";
import { redraw, reload } from "./redraw.js";
import { dialog, pill } from "./widgets.js";

const EXPIRIES = [300, 3600, 8 * 3600, 86400];
const TITLES = { drain: "Drain a target", pin: "Pin a device or a knob", pause: "Pause exploring" };
const EFFECTS = {
  drain: "No new work goes there. Work that is under way finishes.",
  pin: "The controller chooses only what is left free. A pin gives way while its target is unavailable or full.",
  pause: "Nothing is tried out of curiosity, and a holdout waits. Learning goes on.",
};
let form = null;
let refusal = null;

/** A command as it was given, or one control that it left in force. */
export function inWords({ action, target, device, knobs, knob, value, play, expired }) {
  const settings = Object.entries(knobs ?? (value === undefined ? {} : { [knob]: value }));
  const held = [target, ...settings.map(([name, setting]) => `${name} = ${setting}`)].filter(Boolean).join(", ");
  const whom = device ?? "every device";
  const words = {
    drain: expired ? `The drain of ${target} expired` : `Drained ${target}`,
    restore: `Restored ${target}`,
    pin: expired ? `The pin of ${whom} to ${held} expired` : `Pinned ${whom} to ${held}`,
    unpin: `Unpinned ${knob ? `${knob} of ` : ""}${whom}`,
    pause: expired ? "The pause expired" : `Paused, playing the ${play === "best" ? "best known decision" : play}`,
    resume: "Resumed",
  };
  return words[action];
}

export const isDrained = (controls, name) => controls.some((each) => each.action === "drain" && each.target === name);

/** `parts` is what can be steered: `{targets, drainable, devices, knobs}`. Tasks' devices are not declared. */
export function steering({ summary, problem, controls }, parts) {
  const isPaused = controls.some(({ action }) => action === "pause");
  const opener = (action, label) => h("button", { onclick: () => openForm(summary.id, action) }, label);
  const buttons = [
    parts.drainable.length > 0 && opener("drain", "Drain…"),
    opener("pin", "Pin…"),
    !isPaused && opener("pause", "Pause…"),
  ];
  return {
    buttons: summary.may_write && h(".row.actions", buttons),
    list: [
      controls.length > 0 &&
        h(
          "ul.card.in-force",
          { "aria-label": "Controls in force" },
          controls.map((control) => inForce(summary, control, controls)),
        ),
      !form && refusal?.id === summary.id && h("p.error.refused", { role: "alert" }, refusal.message),
    ],
    form: form?.id === summary.id && commandForm(problem, parts),
  };
}

function inForce({ id, may_write: mayWrite }, control, all) {
  const { action, target, device, knob, at, expires_at: until, reason } = control;
  // To free a device's target is to free its knobs too.
  const hasCompany = all.some((each) => each.knob && each.device === device);
  const [label, ending] = {
    drain: ["Restore", { action: "restore", target }],
    pin: [!knob && hasCompany ? "Unpin, with its knobs" : "Unpin", { action: "unpin", device, knob }],
    pause: ["Resume", { action: "resume" }],
  }[action];
  const period = `since ${clock(at)}, until ${until ? clock(until) : "it is ended"}`;
  return h(
    "li",
    pill("held", { drain: "Drain", pin: "Pin", pause: "Pause" }[action]),
    h("span", h("bdi", inWords(control)), h("span.note", ` ${period}`, reason && h("bdi", ` · ${reason}`))),
    mayWrite && h("button", { onclick: () => give(id, ending) }, label),
  );
}

export function drainButton({ summary: { id, may_write: mayWrite }, controls }, target) {
  const [label, onclick] = isDrained(controls, target)
    ? ["Restore", () => give(id, { action: "restore", target })]
    : ["Drain…", () => openForm(id, "drain", target)];
  return mayWrite && h("button.small", { onclick, "aria-label": `${label.replace("…", "")} ${target}` }, label);
}

function openForm(id, action, target) {
  [form, refusal] = [{ id, action, target }, null];
  redraw();
}

function closeForm() {
  form = refusal = null;
  redraw();
}

async function give(id, command) {
  try {
    await post(`deployments/${encodeURIComponent(id)}/controls`, command);
    closeForm();
  } catch (error) {
    const unknown = "The server did not answer, so the command may or may not have been taken.";
    refusal = { id, message: error.status ? error.message : unknown };
  }
  reload();
}

const field = (label, input) => h("label.field", h("span", label), input);

function select(name, options, chosen) {
  const option = ([value, label]) =>
    h("option", { selected: value === chosen, "data-json": JSON.stringify(value) }, label);
  return h("select", { name }, options.map(option));
}

const named = (names) => names.map((name) => [name, name]);

function commandForm(problem, parts) {
  const { id, action, target } = form;
  const hasBaseline = Boolean(problem.holdout || problem.guardrail);
  const fields = {
    drain: () => field("Target", select("target", named(parts.drainable), target)),
    pin: () => pinFields(parts),
    pause: () => {
      const plays = [...(hasBaseline ? [["baseline", "The baseline"]] : []), ["best", "The best known decision"]];
      return field("Play", select("play", plays));
    },
  }[action]();
  const expiries = [[null, "Until it is ended"], ...EXPIRIES.map((seconds) => [seconds, `For ${duration(seconds)}`])];
  const onsubmit = (event) => {
    event.preventDefault();
    give(id, { action, ...filledIn(event.target, parts) });
  };
  return dialog(
    TITLES[action],
    closeForm,
    h(
      "form",
      { onsubmit },
      h("p.note", EFFECTS[action]),
      fields,
      field("How long", select("expires_in_s", expiries)),
      field("Reason", h("input", { name: "reason", maxlength: 500, placeholder: "Optional", autocomplete: "off" })),
      h("p.error", { role: "alert" }, refusal?.message),
      h("button.primary", TITLES[action].split(" ")[0]),
    ),
  );
}

function pinFields({ targets, devices, knobs }) {
  const free = [null, "Left free"];
  const setting = ({ name, values, min, max }, place) =>
    field(
      name,
      values
        ? select(`knob-${place}`, [free, ...values.map((value) => [value, String(value)])])
        : h("input", { name: `knob-${place}`, type: "number", step: "any", min, max, placeholder: free[1] }),
    );
  const device = devices
    ? select("device", [[null, "Every device"], ...named(devices)])
    : h("input", { name: "device", maxlength: 128, placeholder: "Every device", autocomplete: "off" });
  return [field("Device", device), field("Target", select("target", [free, ...named(targets)])), knobs.map(setting)];
}

function filledIn({ elements }, { knobs }) {
  const read = (input) => {
    if (input.tagName === "SELECT") return JSON.parse(input.selectedOptions[0].dataset.json);
    return input.value === "" ? null : input.type === "number" ? Number(input.value) : input.value;
  };
  const given = [...elements].filter(({ name }) => name).map((input) => [input.name, read(input)]);
  const filled = given.filter(([, value]) => value !== null);
  const isKnob = ([name]) => name.startsWith("knob-");
  const settings = filled.filter(isKnob).map(([name, value]) => [knobs[name.slice("knob-".length)].name, value]);
  const command = Object.fromEntries(filled.filter((each) => !isKnob(each)));
  return settings.length ? { ...command, knobs: Object.fromEntries(settings) } : command;
}
