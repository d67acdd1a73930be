// The pricing view: whenever an input changes, ask the stateless routes and draw their answers.

import { typed, writeAddress } from "./address.js";
import * as answers from "./answers.js";
import { call, hasStore, serial } from "./api.js";
import { anyMid, isHaltedByServer, loadHedges, loadQuotes } from "./curves.js";
import { $, onSubmit, setOptions } from "./dom.js";
import { rungFor, whyHalted } from "./explain.js";
import { InputError, asInputError, markField, parseNumber } from "./fields.js";
import { price, roundStep } from "./format.js";
import * as inputs from "./inputs.js";
import { showFailure, showProblem } from "./notices.js";

const INVITATION =
  "To try a move, set “Mid's move since quote”, just above. Changing “Mid” only gives a new " +
  "quote. Nothing is booked or counted.";

let models = [];
let model; // the one on show, with the chosen tier's terms in place of its own
let curves; // as last drawn
let wasHaltedByServer = false;
let tradeWanted = false; // whether the last change was to the trade, and not to the state

/** Draw the view for the models that the server has now. */
export function show(served) {
  models = served;
  const withMid = models.filter(({ example_mid: mid }) => mid !== null);
  const first = withMid.find(({ portfolio }) => !portfolio) ?? withMid[0] ?? models[0];
  const name = choose("model", models.map((each) => each.name), first?.name);
  const listed = models.find((each) => each.name === name);
  const tiers = new Map(Object.entries(listed?.tiers ?? { "": {} }));
  const tier = choose("tier", [...tiers.keys()], listed && [...tiers.keys()][0]);
  $("tier-field").hidden = !(listed && tier);
  model = listed && tiers.has(tier) ? { ...listed, ...tiers.get(tier), tier } : undefined;
  $("pricing").classList.toggle("no-model", !model);
  if (!model) return showProblem(whyNoModel(name, listed && tier));
  inputs.fitInputs(model);
  answers.showFacts(model);
  if (typed.delete("use-book")) useBook(); // the desk view's links ask for this
  else refresh();
}

/** Draw the view again if the server has begun or ended a halt. */
export async function followHalts() {
  if (model && (await isHaltedByServer(model)) !== wasHaltedByServer) refresh();
}

async function useBook() {
  const [asked, name] = [model, encodeURIComponent(model.portfolio?.name ?? model.name)];
  try {
    const held = await call(model.portfolio ? `v1/portfolios/${name}` : `v1/books/${name}?limit=1`);
    if (asked.name !== model?.name) return;
    inputs.typePosition(asked, held);
    writeAddress();
    show(models);
  } catch (error) {
    fail(error);
  }
}

/** Fill a menu and return the choice. One that is no longer served stays chosen, and is marked. */
function choose(id, names, fallback) {
  const chosen = typed.get(id) || fallback;
  if (chosen) typed.set(id, chosen);
  else typed.delete(id);
  const options = names.map((name) => [name, name || "All clients"]);
  if (chosen && !names.includes(chosen)) options.push([chosen, `${chosen} (not served)`]);
  setOptions($(id), options, chosen);
  return chosen;
}

function whyNoModel(name, tier) {
  if (!models.length) return "No model is loaded. Put a table in the server's folder.";
  const gone = tier ? `${name} no longer has the tier ${tier}` : `${name} is no longer served`;
  return `${gone}. Choose another, or wait: your inputs are kept in case it comes back.`;
}

const refresh = serial(update, fail, (busy) => ($("pricing").ariaBusy = busy));

async function update() {
  const asked = model;
  if (!asked) return;
  answers.showNotes(asked);
  const state = inputs.readState(asked);
  const axes = inputs.axes(asked);
  const [axis, size] = [axes[$("axis").value], Number($("rung").value)];
  const quote = await call("v1/quote", { ...state, mid: state.mid ?? anyMid(asked) });
  const isQuoted = quote.levels.some(({ bid, ask }) => bid || ask);
  const isHalted = !isQuoted && (await isHaltedByServer(asked));
  const longRun = answers.longRunAt(asked, state.volatility_bp);
  const positionAxis = axis.limit ? axis : Object.values(axes)[0];
  const drawn = await Promise.all([
    loadQuotes(asked, state, quote, axis, size, isHalted),
    asked.hedging && loadHedges(asked, state, positionAxis, longRun.hedge_band),
  ]);
  if (asked !== model) return;
  [curves, wasHaltedByServer] = [drawn, isHalted];
  showProblem("");
  answers.showLadder(asked, state, quote, isQuoted ? "" : whyHalted(asked, state, isHalted));
  answers.showLongRun(asked, longRun);
  answers.showCurves(...curves);
  followLadder(state, quote);
  await tryTrade(asked, state);
}

/** Default the price hit to the ladder's, and let the move's slider reach well past the tolerance. */
function followLadder(state, quote) {
  const rung = rungFor(model, parseNumber($("size").value)) ?? model.sizes.at(-1);
  const level = quote.levels.find(({ size }) => size === rung)?.[$("side").value];
  const hit = level?.price ?? Math.round(state.mid / model.tick) * model.tick;
  inputs.setDefault("price", state.mid === null ? "" : price(hit, model.tick));
  const reach = roundStep(Math.max(2 * (level?.tolerance_bp ?? 0), 2));
  inputs.fitSlider("move", [-reach, reach]);
}

async function tryTrade(asked, state) {
  markField(undefined, "why");
  if (state.mid === null) return answers.showVerdict("", "Type the mid first.");
  if (!tradeWanted) return answers.showVerdict("", INVITATION);
  try {
    const trade = inputs.readTrade(asked, state);
    answers.showDecision(asked, trade, await call("v1/validate/try", trade));
  } catch (failure) {
    const error = asInputError(failure, inputs.boxFor);
    if (!(error instanceof InputError)) throw error;
    markField(error, "why");
    answers.showVerdict("Not valid", error.message);
  }
}

function fail(error) {
  clear();
  if (model) showFailure(asInputError(error, inputs.boxFor));
}

/** Old prices must not stay up beside inputs that they no longer answer. */
export function clear() {
  curves = undefined;
  answers.clearAnswers();
}

function onChange({ target }) {
  if (!$("curves").contains(target)) tradeWanted = $("trade").contains(target);
  if (["model", "tier", "reset"].includes(target.id)) show(models);
  else refresh();
  // Browsers limit how often the address may change, so a slider writes it only when released.
  if (target.type !== "range") writeAddress();
}

$("pricing").addEventListener("input", (event) => {
  inputs.remember(event.target);
  onChange(event);
});
$("pricing").addEventListener("change", writeAddress);
$("use-quote").addEventListener("click", (event) => {
  typed.delete("price");
  onChange(event);
});
$("use-book").hidden = !hasStore;
$("use-book").addEventListener("click", useBook);
$("reset").addEventListener("click", (event) => {
  inputs.forgetTyped();
  onChange(event);
});
onSubmit("trade", onChange);
addEventListener("resize", () => curves && answers.showCurves(...curves));
