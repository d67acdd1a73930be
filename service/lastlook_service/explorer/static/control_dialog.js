// The dialog that sets or lifts a control, or stops a trial. It says what will happen, and sends
// nothing until confirmed. It never waits for an answer: it can be closed, or opened again, at any time.

import { call } from "./api.js";
import { folded, targetInWords, termsInWords, trialInWords, withModelNames } from "./control_list.js";
import { $, onSubmit, setOptions } from "./dom.js";
import { InputError, asInputError, markField, readPositive } from "./fields.js";
import { plain } from "./format.js";

const EFFECTS = {
  Halt: "Quotes stop and new trades are rejected, on every server that shares the store.",
  Widen: "Both sides move away from the mid, on every server that shares the store.",
};
const KEYS = ["model", "tier", "client"]; // a control's target. Each is null for all

let desk; // {models, books, controls, sequence, time}, which the desk view keeps current
// What the dialog shows: {action, lifted, request}. `lifted` is the control as it was when its
// button was pressed. `request` is kept once sent, so that pressing again is a retry.
let order;
let answered; // the last control that was stored, with its dialog's `title`

/** Returns a function to call whenever `shared.controls` has changed. */
export function setUpControls(shared, onSent) {
  desk = shared;
  $("desk").addEventListener("click", ({ target: { dataset } }) => {
    if (dataset.action) open(dataset.action, JSON.parse(dataset.control ?? "{}"));
  });
  $("control-form").addEventListener("input", ({ target }) => {
    order = { ...order, request: undefined };
    if (target.id === "control-model") offerTiers();
    describe();
  });
  $("control-cancel").addEventListener("click", () => $("control").close());
  onSubmit("control-form", () => send(order).then(onSent));
  return () => {
    showAnswer();
    if ($("control").open) describe();
  };
}

function open(action, control) {
  order = { action, lifted: action in EFFECTS ? undefined : control };
  $("control-form").reset();
  $("control-failed").textContent = "";
  // A model may be too new to be listed yet, and the menu must not fall back to all models.
  const names = new Set(["", ...desk.models.map(({ name }) => name), control.model ?? ""]);
  setOptions($("control-model"), [...names].map((name) => [name, name || "All"]), control.model);
  offerTiers();
  $("control").dataset.kind = order.lifted ? "Lift" : action;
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

function readTarget() {
  const read = (key) => (order.lifted ? order.lifted[key] : $(`control-${key}`).value);
  return Object.fromEntries(KEYS.map((key) => [key, read(key)?.trim() ? read(key) : null]));
}

const isScheduled = ({ action }) => action.startsWith("Cancel");
const isTrial = ({ lifted }) => lifted?.kind === "trial";

/** Say whom the control is for, what it lifts, and which other controls bear on it. */
function describe() {
  const [{ action, lifted }, target] = [order, readTarget()];
  const agrees = (other, key) => folded(other[key]) === folded(target[key]);
  const isSame = (other) => KEYS.every((key) => agrees(other, key));
  const overlaps = (other) => KEYS.every((key) => !other[key] || !target[key] || agrees(other, key));
  const isLifted = (other) => other.request_id === lifted?.request_id && other.halted === lifted.halted;
  const others = withModelNames(desk, desk.controls).filter((each) => overlaps(each) && !isLifted(each));
  const name = ({ halted, widen_bp: bp }) => (halted ? "halt" : `widening of ${plain(bp)} bp`);
  // One request ends all the halts, or all the widenings, that are in force on its target.
  const isEnded = (other) =>
    isSame(other) && action !== "Halt" && !isScheduled(order) && other.halted === (action === "Resume");
  const staying = others.find((other) => other.halted && action !== "Halt" && !isEnded(other));
  const ends = lifted ? "would also lift" : "replaces";
  const warnings = [
    ...others.filter(isEnded).map((other) =>
      `This ${ends} another ${name(other)}. ${termsInWords(other, desk.time)}`,
    ),
    staying && `The halt of ${targetInWords(staying)} stays in force.`,
  ];
  $("control-title").textContent = `${action} ${targetInWords(target)}?`;
  $("control-effect").textContent =
    EFFECTS[action] ?? `${liftInWords(name)} ${termsInWords(lifted, desk.time)}`;
  $("control-warning").textContent = isTrial(order) ? "" : warnings.filter(Boolean).join(" ");
  $("control-confirm").textContent = isScheduled(order) ? "Lift" : action.split(" ")[0];
}

function liftInWords(name) {
  if (!isTrial(order)) return `This lifts the ${name(order.lifted)}.`;
  return `It is ${trialInWords(order.lifted)}. The main table then prices and decides all the flow.`;
}

function readRequest() {
  const { action, lifted } = order;
  const request = {
    request_id: `explorer-${crypto.getRandomValues(new BigUint64Array(1))[0].toString(16)}`,
    ...readTarget(),
    note: $("control-note").value,
  };
  if (isTrial(order)) {
    return { ...request, tier: undefined, client: undefined, stop: true, if_sequence: lifted.sequence };
  }
  if (lifted) {
    const lift = lifted.halted ? { halted: false } : { widen_bp: 0 };
    const from = isScheduled(order) ? lifted.from : undefined;
    return { ...request, ...lift, from, if_sequence: lifted.sequence };
  }
  request.for_s = Number($("control-lasts").value) || undefined;
  if (action === "Halt") return { ...request, halted: true }; // whatever has changed meanwhile
  return { ...request, widen_bp: readPositive("control-widen"), if_sequence: desk.sequence };
}

async function send(sent) {
  const title = $("control-title").textContent.slice(0, -1);
  const isOnShow = () => order === sent && $("control").open;
  showError();
  $("control-sending").hidden = false;
  try {
    const path = isTrial(sent) ? "v1/trials" : "v1/controls";
    answered = { ...(await call(path, (sent.request ??= readRequest()))), title };
    showAnswer();
    if (isOnShow()) $("control").close();
  } catch (failure) {
    const error = asInputError(failure, ({ field }) => `control-${field.replace("_bp", "")}`);
    if (error.status === 409) sent.request = undefined;
    if (!isOnShow()) $("control-failed").append(`${title}: ${explainError(error)} `);
    // The halt under this id has been lifted since, and the user has asked for one again.
    else if (error.status === 409 && error.field === "request_id") await send(sent);
    else showError(error);
  }
}

/** An answer is shown until the list has it, and its warning for as long as it is in force. */
function showAnswer() {
  if (!answered) return;
  const done = desk.sequence >= answered.sequence ? "" : `${answered.title}: done. `;
  const stands = desk.controls.some(({ request_id: id }) => id === answered.request_id);
  const text = done + ((done || stands) && answered.warning ? answered.warning : "");
  if ($("control-done").textContent !== text) $("control-done").textContent = text;
}

function showError(error) {
  $("control-sending").hidden = true;
  markField(error, "control-error");
  $("control-error").textContent = error ? explainError(error) : "";
}

function explainError(error) {
  if (error.status === 403 && error.field === "Authorization") {
    return 'Nothing changed: your token\'s scope is too small. Controls need the scope "admin", ' +
      "so cancel, and choose Change token.";
  }
  if (error.field === "if_sequence") {
    const standing = error.message.replace(/^.*?\. /, "");
    return `Nothing changed, since a newer control has come. ${standing} Cancel, and look again.`;
  }
  if (error instanceof InputError || error.status < 500) return `Nothing changed. ${error.message}`;
  const cause = error.status ? "The server could not confirm it." : error.message;
  return `This control may or may not be in force. ${cause} It is safe to try again.`;
}
