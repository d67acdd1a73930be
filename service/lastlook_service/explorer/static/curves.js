// The curves' points, from the routes. A curve is fetched again only when it would differ.

import { call, hasStore } from "./api.js";

const QUOTE_POINTS = 100;
const HEDGE_POINTS = 40; // fewer, since each takes a request of its own

/** A mid that the model can price. Offsets and tolerances do not depend on the mid. */
export const anyMid = (model) => model.example_mid ?? 100_000 * model.tick;

/** Whether nothing is quoted even when flat in the usual market, which only the server can cause. */
export async function isHaltedByServer(model) {
  if (!hasStore) return false;
  const { levels } = await call("v1/quote", {
    model: model.name,
    tier: model.tier || undefined,
    mid: anyMid(model),
    score: 0,
    ...(model.portfolio ? { exposure: {} } : { inventory: 0 }),
    volatility_bp: model.volatility_range_bp ? model.volatility_bp : undefined,
    market_spread_bp: model.market?.spread_bp,
  });
  return levels.every(({ bid, ask }) => !bid && !ask);
}

/** Wrap `load` so that a repeat of its last arguments is answered from memory. */
function remembering(load) {
  let last;
  return async (...given) => {
    const key = JSON.stringify(given);
    if (last?.key !== key) last = { key, answer: await load(...given) };
    return last.answer;
  };
}

/** The quotes as `axis` varies and the rest of `state` stays. `now` is the quote at `state`. */
export async function loadQuotes(model, state, now, fullAxis, size, isHalted) {
  const axis = reaching(fullAxis, state);
  const lastQuoted = axis.limit - size; // beyond this position, one side is not quoted
  const corners = axis.limit ? [-lastQuoted, lastQuoted] : fullAxis.range;
  const xs = sample(...axis.range, QUOTE_POINTS, corners);
  const bodies = xs.map((x) => axis.vary({ ...state, mid: anyMid(model) }, x));
  return { axis, size, xs, answers: await quotesAt(bodies, now.version, isHalted), now };
}

/** The hedge rates along a position's axis. They depend on no tier, score or markup. */
export async function loadHedges(model, { inventory, exposure, volatility_bp }, fullAxis, band) {
  const desk = { model: model.name, inventory, exposure, volatility_bp };
  const now = await call("v1/hedge", desk);
  const axis = reaching(fullAxis, desk);
  const xs = sample(...axis.range, HEDGE_POINTS, [-band, band, ...fullAxis.range]);
  return { axis, xs, answers: await hedgesAt(xs.map((x) => axis.vary(desk, x)), now.version), now };
}

// Callers also pass what else the answer depends on, so that a change is not answered from memory.
const quotesAt = remembering((bodies) => call("v1/quote/batch", bodies));
const hedgesAt = remembering((bodies) => Promise.all(bodies.map((body) => call("v1/hedge", body))));

/** The axis, stretched if need be to include the state, such as a position beyond its limit. */
function reaching(axis, state) {
  const now = axis.read(state);
  return { ...axis, now, range: [Math.min(axis.range[0], now), Math.max(axis.range[1], now)] };
}

/** Points from `low` to `high` that include `corners`, densest near zero, where curves bend most. */
function sample(low, high, count, corners) {
  const [first, last] = [low, high].map((end) => Math.sign(end) * Math.sqrt(Math.abs(end)));
  const roots = Array.from({ length: count }, (_, index) => first + ((last - first) * index) / count);
  const xs = roots.map((root) => Number((root * Math.abs(root)).toPrecision(4)));
  const inside = [...xs, ...corners].filter((x) => low < x && x < high);
  return [...new Set([low, high, ...inside])].sort((one, other) => one - other);
}
