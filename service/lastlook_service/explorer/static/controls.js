// The inputs: their ranges for a model, and their values as request bodies.

import { $, setOptions } from "./dom.js";
import { millions, price, roundStep } from "./format.js";

// A table holds no mid. This many ticks looks like EURUSD, or like a yen pair on its own tick.
const FIRST_MID_TICKS = 108_345;
const SLIDERS = ["inventory", "score", "volatility", "move"];

export class InputError extends Error {}

/** What the curves can be drawn against, by the request's key. */
export function axes(model) {
  const { inventory_limit: limit, volatility_range_bp: volatilities } = model;
  return {
    inventory: { name: "Inventory", unit: "M", range: [-limit, limit] },
    score: { name: "Score", unit: "0 to 1", range: [0, 1] },
    ...(volatilities && {
      volatility_bp: { name: "Volatility", unit: "bp/√day", range: volatilities },
    }),
  };
}

/** Each slider has a number box, which is what counts: it can hold any value. */
export function linkSliders() {
  for (const id of SLIDERS) {
    const [box, slider] = [$(id), $(`${id}-slider`)];
    slider.addEventListener("input", () => (box.value = slider.value));
    box.addEventListener("input", () => (slider.value = box.value || slider.value));
  }
}

export function setSlider(id, [low, high], value = $(id).value) {
  const step = roundStep((high - low || 1) / 200);
  // A slider counts its steps from its minimum, so that must be round for zero to be reachable.
  const min = Number((Math.ceil(low / step - 1e-9) * step).toPrecision(12));
  Object.assign($(`${id}-slider`), { min, max: high, step, value });
  if ($(id).value !== String(value)) $(id).value = value; // or the caret would jump
}

/** Start afresh, from a flat book at the long-run score. */
export function resetInputs(model) {
  $("mid").value = price(FIRST_MID_TICKS * model.tick, model.tick);
  $("inventory").value = $("move").value = $("quote-age").value = 0;
  $("score").value = Number(model.stationary_score.toFixed(4));
  $("volatility").value = model.volatility_bp;
  $("size").value = model.sizes[0];
}

/** Fit the ranges and menus to a model, or to a new version of it. */
export function fitInputs(model) {
  const { inventory, score, volatility_bp: volatility } = axes(model);
  setSlider("inventory", inventory.range);
  setSlider("score", score.range);
  if (volatility) setSlider("volatility", volatility.range);
  else $("volatility").value = model.volatility_bp;
  $("volatility").disabled = $("volatility-slider").hidden = !volatility;
  $("volatility-note").hidden = Boolean(volatility);
  $("mid").step = $("price").step = model.tick;
  $("quote-age-field").hidden = model.max_quote_age_ms === null;
  setOptions($("rung"), model.sizes.map((size) => [size, millions(size)]));
  setOptions($("axis"), Object.entries(axes(model)).map(([key, { name }]) => [key, name]));
}

/** The body of /v1/quote. */
export function readState(model) {
  return {
    model: model.name,
    mid: readNumber("mid"),
    inventory: readNumber("inventory"),
    score: readNumber("score"),
    ...(model.volatility_range_bp && { volatility_bp: readNumber("volatility") }),
  };
}

/** The body of /v1/validate: the same state, after the mid has moved. */
export function readTrade(model, state) {
  return {
    ...state,
    mid: state.mid * (1 + readNumber("move") * 1e-4),
    side: $("side").value,
    size: readNumber("size"),
    price: readNumber("price"),
    ...(model.max_quote_age_ms !== null && { quote_age_ms: readNumber("quote-age") }),
  };
}

// Whether a number is allowed is left to the routes, so that the page shows what they would say.
function readNumber(id) {
  const { valueAsNumber, labels } = $(id);
  if (Number.isFinite(valueAsNumber)) return valueAsNumber;
  throw new InputError(`${labels[0].firstChild.textContent.trim()} needs a number.`);
}
