// The pricing view's inputs: their defaults and ranges for a model, and their values as requests.
// A box shows what the user typed in it, if anything, and otherwise the model's default.

import { typed } from "./address.js";
import { $, html, setOptions } from "./dom.js";
import { haltSpreadBp } from "./explain.js";
import { parseNumber, readNumber, readPositive, readZeroOrMore } from "./fields.js";
import { millions, plain, price, roundStep } from "./format.js";

const NEAR_FLAT = 4; // the zoomed axis reaches this many typical inventories each way
// These mean nothing to another model.
const MODELS_OWN = ["tier", "mid", "price", "volatility", "market-spread"];
const typedByModel = new Map();

/** The boxes for the desk's position: its inventory, or a portfolio's exposure in each currency. */
function positions(model) {
  if (!model.portfolio) {
    return [{ id: "inventory", name: "Inventory", limit: model.inventory_limit }];
  }
  const { base, quote, limits } = model.portfolio;
  const rank = (currency) => [quote, base].indexOf(currency); // puts the pair's own first
  return Object.entries(limits)
    .sort(([one], [other]) => rank(other) - rank(one))
    .map(([currency, limit]) => {
      return { id: `exposure-${currency}`, name: `${currency} exposure`, limit, currency };
    });
}

/** What the curves can be drawn against, by the id of its box. Positions come first. */
export function axes(model) {
  const axis = (key, name, unit, range) => ({
    name,
    unit,
    range,
    read: (state) => state[key],
    vary: (state, x) => ({ ...state, [key]: x }),
  });
  const all = {};
  for (const { id, name, limit, currency } of positions(model)) {
    all[id] = { ...axis(id, name, "M", [-limit, limit]), limit };
    if (!currency) continue;
    all[id].read = (state) => state.exposure[currency];
    all[id].vary = (state, x) => ({ ...state, exposure: { ...state.exposure, [currency]: x } });
  }
  // Across a wide limit, the positions that the desk really holds would be a sliver.
  const near = Number((NEAR_FLAT * (model.typical_inventory || Infinity)).toPrecision(1));
  if (near <= all.inventory?.limit / 2) {
    all.near_flat = { ...all.inventory, name: "Inventory, near flat", range: [-near, near] };
  }
  all.score = axis("score", "Score", "0 to 1", [0, 1]);
  if (model.volatility_range_bp) {
    all.volatility = axis("volatility_bp", "Volatility", "bp/√day", model.volatility_range_bp);
  }
  if (model.market) {
    const range = [0, haltSpreadBp(model)];
    all["market-spread"] = axis("market_spread_bp", "Market's spread", "bp", range);
  }
  return all;
}

/** Note what the user has just put in a box, a menu or a slider. */
export function remember(input) {
  const id = input.id.replace(/-slider$/, "");
  if (id === "model") swapModel(input.value);
  typed.set(id, input.value);
  if (input.type === "range") $(id).value = input.value;
  else moveSlider(id);
}

/** Put aside what was typed for the old model, and bring back what was typed for the new one. */
function swapModel(name) {
  typedByModel.set(typed.get("model"), new Map(typed));
  for (const id of MODELS_OWN) {
    const text = typedByModel.get(name)?.get(id);
    if (text === undefined) typed.delete(id);
    else typed.set(id, text);
  }
}

/** Type a book's `inventory`, or a portfolio's `exposure`, into the boxes. */
export function typePosition(model, { inventory, exposure }) {
  for (const { id, currency } of positions(model)) {
    typed.set(id, Number((currency ? exposure[currency] ?? 0 : inventory).toFixed(6)).toString());
  }
}

export function forgetTyped() {
  for (const id of typed.keys()) if (!["model", "tier"].includes(id)) typed.delete(id);
}

export function setDefault(id, value) {
  const text = typed.get(id) ?? String(value);
  if ($(id).value !== text) $(id).value = text; // setting the same text would move the caret
  moveSlider(id);
}

function moveSlider(id) {
  const [slider, value] = [$(`${id}-slider`), parseNumber($(id).value)];
  if (slider && Number.isFinite(value)) slider.value = value;
}

export function fitSlider(id, [low, high]) {
  const step = roundStep((high - low || 1) / 200);
  // A slider counts its steps from its minimum, so that must be round for zero to be reachable.
  const min = Number((Math.ceil(low / step - 1e-9) * step).toPrecision(12));
  Object.assign($(`${id}-slider`), { min, max: high, step });
  moveSlider(id);
}

/** Fit the boxes, sliders and menus to a model and tier, or to a new version of the model. */
export function fitInputs(model) {
  showPositionBoxes(positions(model));
  const choices = Object.entries(axes(model));
  for (const [id, { range }] of choices) if ($(`${id}-slider`)) fitSlider(id, range);
  const defaults = {
    ...Object.fromEntries(positions(model).map(({ id }) => [id, 0])),
    mid: model.example_mid === null ? "" : price(model.example_mid, model.tick),
    score: Number(model.stationary_score.toFixed(4)),
    volatility: model.volatility_bp,
    "market-spread": model.market?.spread_bp ?? "",
    size: model.sizes[0],
    price: "", // until there is a ladder
    ...{ markup: 0, move: 0, "quote-age": 0 },
  };
  for (const [id, value] of Object.entries(defaults)) setDefault(id, value);
  $("volatility").disabled = $("volatility-slider").hidden = !model.volatility_range_bp;
  if ($("volatility").disabled) $("volatility").value = model.volatility_bp;
  $("market-field").hidden = !model.market;
  $("quote-age-field").hidden = model.max_quote_age_ms === null;
  setOptions($("side"), [["bid", "Bid"], ["ask", "Ask"]], typed.get("side"));
  setOptions($("rung"), model.sizes.map((size) => [size, millions(size)]), typed.get("rung"));
  setOptions($("axis"), choices.map(([id, { name }]) => [id, name]), typed.get("axis"));
}

function showPositionBoxes(boxes) {
  const ids = boxes.map(({ id }) => id).join();
  if ($("positions").dataset.ids === ids) return; // rebuilding them would lose the focus
  $("positions").dataset.ids = ids;
  const field = ({ id, name }) =>
    html(
      "div",
      { class: "field" },
      html("label", { for: id }, `${name} `, html("span", {}, "M")),
      html("input", { id, autocomplete: "off" }),
      html("input", { id: `${id}-slider`, type: "range", "aria-label": `${name} slider` }),
    );
  $("positions").replaceChildren(...boxes.map(field));
}

/** The body of /v1/quote. A table holds no mid, so the mid is null until the user gives one. */
export function readState(model) {
  const held = positions(model).map(({ id, currency }) => [currency ?? id, readNumber(id)]);
  const position = Object.fromEntries(held);
  return {
    model: model.name,
    tier: model.tier || undefined,
    mid: $("mid").value.trim() ? readPositive("mid") : null,
    ...(model.portfolio ? { exposure: position } : position),
    score: readNumber("score", "from 0 to 1", (score) => score >= 0 && score <= 1),
    volatility_bp: model.volatility_range_bp ? readVolatility(model) : undefined,
    market_spread_bp: model.market ? readZeroOrMore("market-spread") : undefined,
    markup_bp: readZeroOrMore("markup") || undefined,
  };
}

function readVolatility(model) {
  if (model.above_volatility_range === "halt") return readZeroOrMore("volatility");
  const highest = model.volatility_range_bp[1];
  const allowed = `from 0 to ${plain(highest)}, the highest that this model was solved for`;
  return readNumber("volatility", allowed, (value) => value >= 0 && value <= highest);
}

/** The body of /v1/validate: the same state, after the mid has moved. */
export function readTrade(model, state) {
  const moveBp = readNumber("move", "within ±5,000 bp", (move) => Math.abs(move) <= 5000);
  return {
    ...state,
    mid: state.mid * (1 + moveBp * 1e-4),
    side: $("side").value,
    size: readPositive("size"),
    price: readPositive("price"),
    quote_age_ms: model.max_quote_age_ms === null ? undefined : readZeroOrMore("quote-age"),
  };
}

/** The id of the box that the server refused, such as `quote-age` for the key `quote_age_ms`. */
export function boxFor({ field, message }) {
  if (field === "exposure") return `exposure-${message.match(/\b[A-Z]{3}\b/)}`;
  return field.replace(/_(bp|ms)$/, "").replace("_", "-");
}
