// Why a trade went as it did, in a sentence. The route decides; this only puts it into words.

import { bp, millions, plain, price } from "./format.js";

/** The ladder's size (its rung) that prices a trade: the next one up. Undefined above the ladder. */
export const rungFor = (model, size) => model.sizes.find((rung) => rung >= size - 1e-10);

export const haltSpreadBp = ({ market }) => market && market.halt_multiple * market.spread_bp;

export const isTooVolatile = (model, volatility) =>
  model.above_volatility_range === "halt" && volatility > model.volatility_range_bp?.[1];

/** Every cause of a halt at `state`, in sentences. Empty if there is none. */
export function whyHalted(model, state, isHaltedByServer) {
  const causes = [
    isTooVolatile(model, state.volatility_bp) &&
      `The volatility is above ${plain(model.volatility_range_bp[1])}, the highest that the ` +
        "model was solved for, so quoting is halted.",
    state.market_spread_bp > haltSpreadBp(model) &&
      `The market's spread is above ${plain(haltSpreadBp(model))} bp, which is ` +
        `${plain(model.market.halt_multiple)} times the usual, so quoting is halted.`,
    isHaltedByServer &&
      `The server has halted ${model.name}${model.tier && ` for the tier ${model.tier}`}, ` +
        "whatever you type here. The Desk view shows why.",
  ];
  return causes.filter(Boolean).join(" ");
}

export function explain(model, trade, decision) {
  if (!decision.accepted) return { outcome: "Rejected", why: whyRejected(model, trade, decision) };
  if (!decision.improvement_bp) {
    return { outcome: "Accepted", why: whyAccepted(model, trade, decision) };
  }
  return {
    outcome: "Improved",
    why:
      `${slippage(trade, decision)}, beyond the tolerance of ${bp(decision.tolerance_bp)}. ` +
      `The dealer keeps the whole ticks that fit in it and gives ${bp(decision.improvement_bp)} ` +
      `back, so the client is filled at ${price(decision.fill_price, model.tick)}.`,
  };
}

function slippage({ side }, { slippage_bp: slippageBp }) {
  const gap = `${bp(Math.abs(slippageBp))} ${slippageBp > 0 ? "better" : "worse"}`;
  return `The price hit is ${gap} for the dealer than its own ${side} now`;
}

function whyAccepted(model, trade, decision) {
  if (decision.slippage_bp === 0) {
    return `The price hit is still the dealer's own ${trade.side}, so there is no slippage.`;
  }
  const gap = slippage(trade, decision);
  if (decision.tolerance_bp === null) return `${gap}, but firm quotes are filled as they were hit.`;
  const within = `${gap}, within the tolerance of ${bp(decision.tolerance_bp)}`;
  if (decision.slippage_bp < 0) return `${within}, so the dealer bears it.`;
  if (model.protocol === "symmetric") return `${within}, so the dealer keeps it.`;
  return `${gap}. The ${model.protocol} protocol gives no improvement, so the dealer keeps it all.`;
}

function whyRejected(model, trade, decision) {
  switch (decision.reason) {
    case "halted":
      return `${whyHalted(model, trade) || whyHalted(model, trade, true)} The score does not move.`;
    case "size":
      return `${millions(trade.size)} is above the largest size, ${millions(model.sizes.at(-1))}.`;
    case "stale":
      return (
        `The quote is ${plain(trade.quote_age_ms)} ms old, ` +
        `and the model allows ${plain(model.max_quote_age_ms)} ms.`
      );
    case "off_market":
      return (
        `The price hit is ${bp(Math.abs(trade.price / trade.mid - 1) * 1e4)} from the mid now, ` +
        "which is too far to be a real request. The config's max_slippage_bp can set that bound."
      );
    case "inventory_limit": {
      const rung = rungFor(model, trade.size);
      const priced = `${millions(trade.size)} is priced at the ${millions(rung)} rung. `;
      const breach = model.portfolio
        ? "would take a currency past its limit"
        : `at an inventory of ${millions(trade.inventory)} would end past the limit of ` +
          `±${millions(model.inventory_limit)}`;
      return (
        `${rung === trade.size ? "" : priced}${trade.side === "bid" ? "Buying" : "Selling"} ` +
        `${millions(rung)} ${breach}, so that ${trade.side} is not quoted.`
      );
    }
    case "slippage":
      return (
        `${slippage(trade, decision)}, beyond the tolerance of ${bp(decision.tolerance_bp)}. ` +
        "Such a rejection raises the score."
      );
  }
}
