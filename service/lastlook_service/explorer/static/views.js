// The routes' answers, drawn into the page.

import { drawChart } from "./chart.js";
import { $, html, setFigures } from "./dom.js";
import { explain } from "./explain.js";
import { bp, fixed, millions, percent, plain, price, significant } from "./format.js";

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
    "Long-run reject rate": percent(model.reject_rate),
    "Highest score priced": model.max_priced_score !== null && plain(model.max_priced_score),
    "Score's half-life": model.half_life_s && `${plain(model.half_life_s)} s`,
    "Oldest quote": model.max_quote_age_ms && `${plain(model.max_quote_age_ms)} ms`,
    "Typical inventory": model.typical_inventory && `±${significant(model.typical_inventory)} M`,
    "Not hedged within": model.hedge_band !== null && `±${millions(model.hedge_band)}`,
    "Volume hedged": model.hedged_share !== null && percent(model.hedged_share),
  });
  $("hedging").hidden = !model.hedging;
}

/** Without a mid, the offsets and tolerances alone. */
export function showLadder(model, state, quote) {
  const priced = state.mid !== null;
  const cells = (side, level) => {
    if (!level) return [html("td", { colspan: 3, class: "unquoted" }, "past the inventory limit")];
    return [
      html("td", { class: `price ${side}` }, priced ? price(level.price, model.tick) : "?"),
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
      html("td", {}, priced && bid && ask ? fixed(((ask.price - bid.price) / state.mid) * 1e4) : "–"),
    );
  $("ladder").replaceChildren(...quote.levels.map(row));
  const source = [quote.model, model.tier, `version ${quote.version}`];
  $("source").textContent = source.filter(Boolean).join(", ");
}

export function askForMid(model) {
  $("mid-note").textContent = `Type the mid of ${model.name}, to see prices.`;
  $("price").value = "";
  showVerdict("", "Type the mid first.");
}

/** Each holds the `answers` at each of `xs` along its `axis`, and the one at `axis.now`. */
export function showCurves(quotes, hedges) {
  const sides = (read) =>
    ["bid", "ask"].map((side) =>
      line(side, quotes, ({ levels }) => {
        const level = levels.find(({ size }) => size === quotes.size)?.[side];
        return level ? read(level, side) : null;
      }),
    );
  const fromMid = sides((level, side) => (side === "bid" ? -level.offset_bp : level.offset_bp));
  const tolerances = sides((level) => level.tolerance_bp);
  plot($("quote-chart"), "Quotes from the mid in bp", fromMid, "This size is not quoted here.");
  const firm = "No tolerance: nothing here is rejected for slippage.";
  plot($("tolerance-chart"), "Tolerance in bp", tolerances, firm);
  if (hedges) {
    const rates = line("hedge", hedges, (answer) => answer.millions_per_minute, hedgeInWords);
    drawChart($("hedge-chart"), "Hedge rate in millions a minute", hedges.axis, [rates]);
  }

  function plot(box, title, lines, whyEmpty) {
    const empty = lines.every(({ points }) => points.every(([, y]) => y === null));
    if (empty) box.replaceChildren(html("p", { class: "note" }, whyEmpty));
    else drawChart(box, title, quotes.axis, lines);
  }
}

function line(name, { xs, answers, now }, read, inWords = (y) => `${name} ${fixed(y)}`) {
  const points = xs.map((x, index) => [x, read(answers[index])]);
  return { name, points, now: read(now), inWords };
}

const hedgeInWords = (rate) =>
  rate ? `${rate > 0 ? "buy" : "sell"} ${significant(Math.abs(rate))}` : "no hedge";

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
  for (const box of document.querySelectorAll("#ladder, #source, .chart")) box.replaceChildren();
  showVerdict("", "");
}
