// The curves' points, from the routes. Each curve is asked for again only when it would differ.

import { call } from "./api.js";

const QUOTE_POINTS = 100;
const HEDGE_POINTS = 40; // a request each

/** A mid that the model's tick can price. Offsets and tolerances are the same at any. */
export const anyMid = (model) => 100_000 * model.tick;

/** `load`, but answering a repeat of its last arguments from memory. */
function remembering(load) {
  let last;
  return async (...given) => {
    const key = JSON.stringify(given);
    if (last?.key !== key) last = { key, answer: await load(...given) };
    return last.answer;
  };
}

/** Quotes along `axis`, through `state`, where the quote is `now`. */
export async function loadQuotes(model, state, now, axis, size) {
  const [low, high] = axis.range;
  const reach = model.inventory_limit - size; // where a side ends
  const xs = sample(low, high, QUOTE_POINTS, axis.key === "inventory" ? [-reach, reach] : []);
  const mid = anyMid(model);
  const answers = await quotesAt(xs.map((x) => ({ ...state, mid, [axis.key]: x })), now.version);
  return { axis: { ...axis, now: state[axis.key] }, size, xs, answers, now };
}

/** A hedge is the desk's, so it depends on no tier or score, and is drawn against inventory. */
export async function loadHedges(model, { inventory, volatility_bp }, axis) {
  const desk = { model: model.name, volatility_bp };
  const now = await call("v1/hedge", { ...desk, inventory });
  const band = model.hedge_band ?? 0;
  const xs = sample(...axis.range, HEDGE_POINTS, [-band, band]);
  const answers = await hedgesAt(xs.map((x) => ({ ...desk, inventory: x })), now.version);
  return { axis: { ...axis, now: inventory }, xs, answers, now };
}

// Each is also given the table's version, so that a new table is asked afresh.
const quotesAt = remembering((bodies) => call("v1/quote/batch", bodies));
const hedgesAt = remembering((bodies) => Promise.all(bodies.map((body) => call("v1/hedge", body))));

/** Rising points, closest near zero, where the curves bend most, and with any `corners` among them. */
function sample(low, high, count, corners) {
  const [first, last] = [low, high].map((end) => Math.sign(end) * Math.sqrt(Math.abs(end)));
  const roots = Array.from({ length: count }, (_, index) => first + ((last - first) * index) / count);
  const xs = roots.map((root) => Number((root * Math.abs(root)).toPrecision(4)));
  const inside = [...xs, ...corners].filter((x) => low < x && x < high);
  return [...new Set([low, high, ...inside])].sort((one, other) => one - other);
}
