// The controls in force or scheduled, and the trials: in words, as chips, and in lists that can be searched.

import { $, html, patch, span } from "./dom.js";
import { clock, plain } from "./format.js";

const MAX_LISTED = 200; // of each list. Thousands may stand, one for each client
const FEW = 5; // controls, which need no search

export function targetInWords({ model, tier, client }) {
  const parts = [model ?? "all models", tier && `tier ${tier}`, client && `client ${client}`];
  return parts.filter(Boolean).join(", ");
}

/** One spelling, whatever the case, spaces or Unicode form, much as the server matches names. */
export const folded = (text) => text?.normalize("NFKC").toLowerCase().replace(/\s+/g, " ").trim();

/** A control names its model by the book's name, which is in capitals and has no punctuation. */
export function withModelNames({ books }, controls) {
  const names = new Map(books.map(({ book, model }) => [book, model]));
  return controls.map((control) => ({ ...control, model: names.get(control.model) ?? control.model }));
}

/** Who set a control, for when, and why. `now` is the server's time. */
export function termsInWords({ time, actor, from, until, note }, now) {
  const start = from ? `from ${clock(from, now)} ` : "";
  const end = until ? `until ${clock(until, now)} UTC` : "until lifted";
  const by = actor ? ` by ${actor}` : "";
  return `Set at ${clock(time, now)}${by}, ${start}${end}${note ? `: “${note}”` : "."}`;
}

export function trialInWords({ against, shadow, price_test: share, slot_s: slotS }) {
  const rival = against === "outside" ? "the desk's own pricer" : `the variant ${against}`;
  if (shadow) return `shadowing ${rival}`;
  const kind = against ? `against ${rival}` : `a price test of ±${plain(100 * share)}%`;
  return `${kind}, in slots of ${slotS} s`;
}

/** A button that opens the dialog for `action`. `control` holds its target, and what it would lift. */
export function controlButton(action, control) {
  const label = `${action} ${targetInWords(control)}`;
  const data = { "data-action": action, "data-control": JSON.stringify(control) };
  return html("button", { class: "quiet", "aria-label": label, ...data }, action.split(" ")[0]);
}

/** Any halt holds, and the largest widening. "Partly" is for some tiers or clients. */
export function statusChips(controls) {
  const forAll = controls.filter(({ tier, client }) => tier === null && client === null);
  const hasHalt = (some) => some.some(({ halted }) => halted);
  const widest = (some) => Math.max(0, ...some.map((control) => control.widen_bp));
  return [
    hasHalt(controls) && span("chip bad", hasHalt(forAll) ? "Halted" : "Partly halted"),
    widest(forAll) && span("chip ask", `Widened ${plain(widest(forAll))} bp`),
    widest(controls) > widest(forAll) && span("chip ask", "Partly widened"),
  ].filter(Boolean);
}

export function showControls(desk) {
  const inForce = ({ halted, widen_bp: bp }) =>
    halted
      ? [span("chip bad", "Halted"), "Resume"]
      : [span("chip ask", `Widened ${plain(bp)} bp`), "Lift the widening of"];
  const scheduled = ({ halted, widen_bp: bp }) => [
    span("chip", halted ? "Halt" : `Widen ${plain(bp)} bp`),
    `Cancel the scheduled ${halted ? "halt" : "widening"} of`,
  ];
  // Those for all clients come first, then halts, and then the newest.
  const rank = ({ client, halted }) => 2 * (client === null) + halted;
  const byRank = (one, other) => rank(other) - rank(one);
  const byStart = (one, other) => new Date(one.from) - new Date(other.from);
  showList($("controls"), desk, desk.controls.toReversed().sort(byRank), inForce);
  showList($("scheduled"), desk, desk.scheduled.toSorted(byStart), scheduled);
  $("to-come").hidden = !desk.scheduled.length;
  showTrials(desk);
  $("control-search").hidden =
    desk.controls.length + desk.scheduled.length <= FEW && !$("control-search").value;
}

function showTrials(desk) {
  const item = (trial) => {
    const heading = [span("chip", `Arm: ${trial.arm}`), " ", html("b", {}, trial.model), ` ${trialInWords(trial)}`];
    return listItem(desk, heading, "Stop the trial of", { ...trial, arm: undefined });
  };
  patch($("trials"), withModelNames(desk, desk.trials).map(item));
  $("on-trial").hidden = !desk.trials.length;
}

function listItem({ time }, heading, action, control) {
  const terms = html("p", { class: "note" }, termsInWords(control, time));
  return html("li", {}, html("p", {}, ...heading), controlButton(action, control), terms);
}

function showList(list, desk, controls, chipAndAction) {
  const words = folded($("control-search").value).split(" ");
  const found = withModelNames(desk, controls).filter((control) => {
    const text = folded(`${targetInWords(control)} ${control.actor ?? ""} ${control.note}`);
    return words.every((word) => text.includes(word));
  });
  const item = (control) => {
    const [chip, action] = chipAndAction(control);
    return listItem(desk, [chip, " ", html("b", {}, targetInWords(control))], action, control);
  };
  const items = found.slice(0, MAX_LISTED).map(item);
  const unlisted = found.length - items.length;
  const none = controls.length ? `None of ${controls.length} matches the search.` : "None.";
  const remark = unlisted ? `And ${unlisted} more. Search to find one.` : !items.length && none;
  patch(list, remark ? [...items, html("li", { class: "note" }, remark)] : items);
}
