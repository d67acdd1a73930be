// The routes' answers, drawn into the page.

import { drawChart } from "./chart.js";
import { $, html, setFigures } from "./dom.js";
import { explain } from "./explain.js";
import { bp, fixed, millions, plain, price } from "./format.js";

export function showRefusedFiles(errors) {
  const line = ({ file, error }) => html("li", {}, html("b", {}, `Not loaded: ${file}`), error);
  $("refused-files").replaceChildren(...errors.map(line));
}

export function showFacts(model) {
  setFigures($("facts"), {
    Protocol: model.protocol,
    Method: model.method,
    Tick: price(model.tick, model.tick),
    "Inventory limit": `±${millions(model.inventory_limit)}`,
    "Long-run score": fixed(model.stationary_score, 4),
    "Long-run reject rate": `${fixed(100 * model.reject_rate, 2)}%`,
    "Score's half-life": model.half_life_s && `${plain(model.half_life_s)} s`,
    "Oldest quote": model.max_quote_age_ms && `${plain(model.max_quote_age_ms)} ms`,
  });
}

export function showLadder(model, state, quote) {
  const cells = (side, level) => {
    if (!level) return [html("td", { colspan: 3, class: "unquoted" }, "past the inventory limit")];
    return [
      html("td", { class: `price ${side}` }, price(level.price, model.tick)),
      html("td", {}, fixed(level.offset_bp)),
      html("td", {}, level.tolerance_bp === null ? "–" : fixed(level.tolerance_bp)),
    ];
  };
  const row = ({ size, bid, ask }) =>
    html(
      "tr",
      {},
      html("th", { scope: "row" }, plain(size)),
      ...cells("bid", bid).reverse(),
      ...cells("ask", ask),
      html("td", {}, bid && ask ? fixed(((ask.price - bid.price) / state.mid) * 1e4) : "–"),
    );
  $("ladder").replaceChildren(...quote.levels.map(row));
  $("source").textContent = `${quote.model}, version ${quote.version}`;
}

/** `curve` holds the quotes at each of `xs` along `axis`, and `quote` the one at `axis.now`. */
export function showCurves({ axis, size, xs, curve, quote }) {
  const lines = (read) =>
    ["bid", "ask"].map((side) => {
      const value = ({ levels }) => {
        const level = levels.find((rung) => rung.size === size)?.[side];
        return level ? read(level, side) : null;
      };
      return { side, points: xs.map((x, index) => [x, value(curve[index])]), now: value(quote) };
    });
  const fromMid = lines((level, side) => (side === "bid" ? -level.offset_bp : level.offset_bp));
  const tolerances = lines((level) => level.tolerance_bp);
  plot($("quote-chart"), "Quotes from the mid in bp", fromMid, "This size is not quoted here.");
  const firm = "No tolerance: nothing here is rejected for slippage.";
  plot($("tolerance-chart"), "Tolerance in bp", tolerances, firm);

  function plot(box, title, sides, whyEmpty) {
    const empty = sides.every(({ points }) => points.every(([, y]) => y === null));
    if (empty) box.replaceChildren(html("p", { class: "note" }, whyEmpty));
    else drawChart(box, title, axis, sides);
  }
}

export function showDecision(model, trade, decision) {
  const { outcome, why } = explain(model, trade, decision);
  showVerdict(outcome, why);
  setFigures($("decision"), {
    "Mid now": price(trade.mid, model.tick, 1),
    "Fill price": decision.accepted && price(decision.fill_price, model.tick),
    Reason: decision.reason,
    Slippage: decision.slippage_bp !== null && bp(decision.slippage_bp),
    "Inventory after": millions(decision.inventory),
    "Score after": fixed(decision.score, 4),
  });
}

export function showVerdict(outcome, why) {
  $("verdict").dataset.outcome = $("outcome").textContent = outcome;
  $("why").textContent = why;
  $("decision").replaceChildren();
}

/** Old prices must not stay up beside inputs that they no longer answer. */
export function clearAnswers() {
  for (const id of ["ladder", "source", "quote-chart", "tolerance-chart"]) $(id).replaceChildren();
  showVerdict("", "");
}
