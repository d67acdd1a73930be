// The dialog that sets a control. It says what will happen, and sends nothing until confirmed.

import { call } from "./api.js";
import { $, onSubmit, setOptions } from "./dom.js";
import { InputError, asInputError, markField, readPositive } from "./fields.js";
import { clock, plain } from "./format.js";

const EFFECTS = {
  Halt: "Quotes stop and new trades are rejected, on every server that shares the store.",
  Widen: "Both sides move away from the mid, on every server that shares the store.",
  Resume: "This lifts the control, on every server that shares the store.",
};
const KEYS = ["model", "tier", "client"]; // a control's scope. Each is null for all

let desk; // {models, books, controls}, which the desk view keeps current
let action; // a key of EFFECTS
let resumed; // the scope to resume. The other actions read theirs from the form
let unanswered; // the last request, kept so that pressing again retries it under the same id

export function scopeInWords({ model, tier, client }) {
  const parts = [model ?? "all models", tier && `tier ${tier}`, client && `client ${client}`];
  return parts.filter(Boolean).join(", ");
}

/** A control names its model by the book's name, which is in capitals and has no punctuation. */
export const modelOf = ({ books }, { model }) =>
  books.find(({ book }) => book === model)?.model ?? model;

/** Returns a function to call whenever `shared.controls` has changed. */
export function setUpControls(shared, onSet) {
  desk = shared;
  $("desk").addEventListener("click", ({ target: { dataset } }) => {
    if (dataset.action) open(dataset.action, JSON.parse(dataset.scope ?? "{}"));
  });
  $("control-form").addEventListener("input", ({ target }) => {
    unanswered = undefined;
    if (target.id === "control-model") offerTiers();
    describe();
  });
  $("control-cancel").addEventListener("click", () => $("control").close());
  onSubmit("control-form", () => send().then(onSet));
  return () => $("control").open && describe();
}

function open(chosen, scope) {
  [action, resumed, unanswered] = [chosen, scope, undefined];
  $("control-form").reset();
  // A model may be too new to be listed yet, and the menu must not fall back to all models.
  const names = new Set(["", ...desk.models.map(({ name }) => name), scope.model ?? ""]);
  setOptions($("control-model"), [...names].map((name) => [name, name || "All"]), scope.model);
  offerTiers();
  $("control").dataset.kind = action;
  showError();
  describe();
  $("control").showModal();
  $(action === "Widen" ? "control-widen" : "control-cancel").focus();
}

function offerTiers() {
  const models = desk.models.filter(({ name }) => ["", name].includes($("control-model").value));
  const tiers = new Set(models.flatMap((model) => Object.keys(model.tiers ?? {})));
  const options = [["", "All"], ...[...tiers].map((name) => [name, name])];
  setOptions($("control-tier"), options, $("control-tier").value);
}

function readScope() {
  if (action === "Resume") return resumed;
  const { value: client } = $("control-client");
  const [model, tier] = [$("control-model").value, $("control-tier").value];
  return { model: model || null, tier: tier || null, client: client.trim() || null };
}

/** Say whom the control is for, and warn of the other controls that bear on it. */
function describe() {
  const scope = readScope();
  const others = desk.controls.map((control) => ({ ...control, model: modelOf(desk, control) }));
  const same = others.find((other) => KEYS.every((key) => other[key] === scope[key]));
  const overlaps = (other) =>
    KEYS.every((key) => other[key] === null || scope[key] === null || other[key] === scope[key]);
  const otherHalt = others.find((other) => other !== same && other.halted && overlaps(other));
  const liftsHalt = action === "Widen" && same?.halted;
  const replaced = same?.halted ? "halt" : `widening of ${plain(same?.widen_bp ?? 0)} bp`;
  const warnings = [
    same && action !== "Resume" && `This replaces the ${replaced} that is in force.`,
    liftsHalt && "Quoting will resume.",
    otherHalt && action !== "Halt" && `The halt of ${scopeInWords(otherHalt)} stays in force.`,
  ];
  $("control-title").textContent = `${action} ${scopeInWords(scope)}?`;
  $("control-effect").textContent = EFFECTS[action];
  $("control-warning").textContent = warnings.filter(Boolean).join(" ");
  $("control-confirm").textContent = liftsHalt ? "Resume and widen" : action;
}

function readControl() {
  const minutes = action === "Resume" ? 0 : Number($("control-until").value);
  return {
    request_id: `explorer-${crypto.getRandomValues(new BigUint64Array(1))[0].toString(16)}`,
    ...readScope(),
    halted: action === "Halt",
    widen_bp: action === "Widen" ? readPositive("control-widen") : 0,
    until: minutes ? new Date(Date.now() + 60_000 * minutes).toISOString() : undefined,
    note: $("control-note").value,
  };
}

async function send() {
  $("control-confirm").disabled = true;
  try {
    const control = await call("v1/controls", (unanswered ??= readControl()));
    const done = { Halt: "Halted", Widen: "Widened", Resume: "Lifted the control on" }[action];
    $("control-done").textContent = `${done} ${scopeInWords(unanswered)} at ${clock(control.time)} UTC.`;
    $("control").close();
  } catch (error) {
    showError(asInputError(error, ({ field }) => `control-${field.replace("_bp", "")}`));
  }
  $("control-confirm").disabled = false;
}

function showError(error) {
  markField(error, "control-error");
  $("control-error").textContent = error ? explainError(error) : "";
}

function explainError(error) {
  if (error.status === 403 && error.field === "Authorization") {
    return 'Nothing changed: your token\'s scope is too small. Controls need the scope "admin", ' +
      "so cancel, and choose Change token.";
  }
  if (error instanceof InputError || error.status < 500) return `Nothing changed. ${error.message}`;
  const cause = error.status ? "The server could not confirm it." : error.message;
  return `This control may or may not be in force. ${cause} It is safe to press again.`;
}
