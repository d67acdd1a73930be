// The explorer: whenever an input changes, ask the routes and draw their answers.

import { ApiError, call, setToken } from "./api.js";
import * as controls from "./controls.js";
import { anyMid, loadHedges, loadQuotes } from "./curves.js";
import { $, setOptions } from "./dom.js";
import { rungFor } from "./explain.js";
import { price, roundStep } from "./format.js";
import * as views from "./views.js";

const POLL_MS = 3000;
const INVITATION =
  "Move the mid, or press Try. Nothing is booked, but each try counts in the server's metrics.";

let models = [];
let model; // the one on show, as the chosen tier meets it
let curves; // as last drawn
let tradeWanted = false; // tries count in the server's metrics, so none is sent unasked
let priceTyped = false; // otherwise the price hit follows the ladder
let serverLost = false;

/** Run `task` one at a time, and again if asked meanwhile, so the newest answer lands last. */
function serial(task, onBusy = () => {}) {
  let running = false;
  let wanted = false;
  return async () => {
    wanted = true;
    if (running) return;
    onBusy((running = true));
    while (wanted) {
      wanted = false;
      await task().catch(showFailure);
    }
    onBusy((running = false));
  };
}

const loadModels = serial(async () => {
  const listing = await call("v1/models");
  $("sign-in").hidden = true;
  views.showRefusedFiles(listing.errors);
  const versions = (list) => JSON.stringify(list.map(({ name, version }) => [name, version]));
  if (model && !serverLost && versions(listing.models) === versions(models)) return;
  serverLost = false;
  models = listing.models;
  const first = model ? undefined : models.find(({ example_mid: mid }) => mid !== null);
  setOptions($("model"), models.map(({ name }) => [name, name]), first?.name);
  chooseModel();
});

function chooseModel() {
  const previous = model;
  const listed = models[$("model").selectedIndex];
  model = listed && controls.chooseTier(listed);
  const wasHidden = $("desk").hidden;
  $("desk").hidden = !model;
  if (!model) {
    $("problem").textContent = "No model is loaded. Put a table in the server's folder.";
    return;
  }
  if (model.name !== previous?.name) controls.resetDesk(model);
  if (model.name !== previous?.name || model.tier !== previous.tier) {
    controls.resetClient(model);
    tradeWanted = priceTyped = false;
  }
  if (wasHidden) $($("mid").value ? "model" : "mid").focus();
  controls.fitInputs(model);
  views.showFacts(model);
  refresh();
}

const refresh = serial(update, (busy) => ($("desk").ariaBusy = busy));

async function update() {
  const asked = model;
  if (!asked) return;
  const state = controls.readState(asked);
  const axes = controls.axes(asked);
  const [axis, size] = [axes[$("axis").value], Number($("rung").value)];
  const quote = await call("v1/quote", { ...state, mid: state.mid ?? anyMid(asked) });
  const drawn = await Promise.all([
    loadQuotes(asked, state, quote, axis, size),
    asked.hedging && loadHedges(asked, state, axis.key === "inventory" ? axis : axes.inventory),
  ]);
  if (asked !== model) return;
  curves = drawn;
  $("problem").textContent = "";
  views.showLadder(asked, state, quote);
  views.showCurves(...curves);
  if (state.mid === null) return views.askForMid(asked);
  followLadder(state, quote);
  await tryTrade(asked, state);
}

/** Aim the trade at the quote for its side and size, with room to move well past the tolerance. */
function followLadder(state, quote) {
  const rung = rungFor(model, $("size").valueAsNumber) ?? model.sizes.at(-1);
  const level = quote.levels.find(({ size }) => size === rung)?.[$("side").value];
  const hit = level?.price ?? Math.round(state.mid / model.tick) * model.tick;
  if (!priceTyped) $("price").value = price(hit, model.tick);
  const reach = roundStep(Math.max(2 * (level?.tolerance_bp ?? 0), 2));
  controls.setSlider("move", [-reach, reach]);
}

async function tryTrade(asked, state) {
  if (!tradeWanted) return views.showVerdict("", INVITATION);
  try {
    const trade = controls.readTrade(asked, state);
    views.showDecision(asked, trade, await call("v1/validate", trade));
  } catch (error) {
    if (!(error instanceof controls.InputError || error.status === 422)) throw error;
    views.showVerdict("Not valid", error.message);
  }
}

function showFailure(error) {
  curves = undefined;
  views.clearAnswers();
  $("problem").textContent = error.message;
  if (error instanceof ApiError) {
    serverLost = error.status !== 422; // the next poll tries again
    if (error.status === 401) askForToken($("token").value && "The server refused that token.");
  } else if (!(error instanceof controls.InputError)) {
    reportError(error);
  }
}

function askForToken(problem) {
  $("problem").textContent = problem;
  $("desk").hidden = true;
  $("sign-in").hidden = false;
  $("token").focus();
  $("token").select();
}

function onInput({ target }) {
  if (["model", "tier"].includes(target.id)) return chooseModel();
  if (target.id === "mid") controls.keepMid(model);
  if (!$("curves").contains(target)) tradeWanted = $("trade").contains(target);
  if (target.id === "price") priceTyped = true;
  if (["side", "size"].includes(target.id) || $("state").contains(target)) priceTyped = false;
  refresh();
}

function onSubmit(id, action) {
  $(id).addEventListener("submit", (event) => {
    event.preventDefault();
    action(event);
  });
}

controls.linkSliders();
$("desk").addEventListener("input", onInput);
onSubmit("trade", onInput);
onSubmit("sign-in", () => {
  setToken($("token").value);
  loadModels();
});
addEventListener("resize", () => curves && views.showCurves(...curves));
// The server swaps tables while it runs, and the page follows.
setInterval(() => $("sign-in").hidden && !document.hidden && loadModels(), POLL_MS);

if (document.documentElement.dataset.auth === "bearer") askForToken("");
else loadModels();
