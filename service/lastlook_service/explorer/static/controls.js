// The inputs: their ranges for a model, and their values as request bodies.

import { $, setOptions } from "./dom.js";
import { millions, price, roundStep } from "./format.js";

const SLIDERS = ["inventory", "score", "volatility", "move"];
const NEAR_FLAT = 4; // typical inventories
const typedMids = new Map(); // by the model's name

export class InputError extends Error {}

/** What the curves can be drawn against. Each varies one `key` of a request. */
export function axes(model) {
  const { inventory_limit: limit, volatility_range_bp: volatilities } = model;
  const inventory = { key: "inventory", name: "Inventory", unit: "M", range: [-limit, limit] };
  // Across a wide limit, the positions that the desk really holds would be a sliver.
  const near = Number((NEAR_FLAT * (model.typical_inventory || limit)).toPrecision(1));
  return {
    inventory,
    ...(near <= limit / 2 && {
      near_flat: { ...inventory, name: "Inventory, near flat", range: [-near, near] },
    }),
    score: { key: "score", name: "Score", unit: "0 to 1", range: [0, 1] },
    ...(volatilities && {
      volatility: { key: "volatility_bp", name: "Volatility", unit: "bp/√day", range: volatilities },
    }),
  };
}

/** The model as the chosen tier meets it: that tier's terms in place of the desk's. */
export function chooseTier(listed) {
  const tiers = new Map(Object.entries(listed.tiers ?? {}));
  setOptions($("tier"), [...tiers.keys()].map((name) => [name, name]));
  $("tier-field").hidden = !listed.tiers;
  return listed.tiers ? { ...listed, ...tiers.get($("tier").value), tier: $("tier").value } : listed;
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

/** Start afresh, from a flat book. A table holds no mid, so without a known one the box is empty. */
export function resetDesk(model) {
  const example = model.example_mid === null ? "" : price(model.example_mid, model.tick);
  $("mid").value = typedMids.get(model.name) ?? example;
  const isExample = example && !typedMids.has(model.name);
  $("mid-note").textContent = isExample ? "An example, not a live rate." : "";
  $("inventory").value = $("move").value = $("move-slider").value = $("quote-age").value = 0;
  $("volatility").value = model.volatility_bp;
  $("size").value = model.sizes[0];
}

export function resetClient(model) {
  $("score").value = Number(model.stationary_score.toFixed(4));
}

export function keepMid(model) {
  typedMids.set(model.name, $("mid").value);
  $("mid-note").textContent = "";
}

/** Fit the ranges and menus to a model, or to a new version of it. */
export function fitInputs(model) {
  const { inventory, score, volatility } = axes(model);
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

/** The body of /v1/quote. Its mid is null until there is one. */
export function readState(model) {
  return {
    model: model.name,
    tier: model.tier,
    mid: $("mid").value ? readNumber("mid") : null,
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
