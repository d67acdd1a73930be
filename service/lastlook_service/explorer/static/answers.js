// The pricing view's answers, drawn into the page.

import { typed } from "./address.js";
import { drawChart } from "./chart.js";
import { $, html, setFigures } from "./dom.js";
import { explain, haltSpreadBp, isTooVolatile } from "./explain.js";
import { parseNumber } from "./fields.js";
import { bp, fixed, millions, percent, plain, position, price, significant } from "./format.js";

export function showFacts(model) {
  const limits = Object.entries(model.portfolio?.limits ?? { Inventory: model.inventory_limit });
  setFigures($("facts"), {
    Protocol: model.protocol,
    Method: model.method,
    Tick: price(model.tick, model.tick),
    Portfolio: model.portfolio?.name,
    ...Object.fromEntries(limits.map(([name, limit]) => [`${name} limit`, `±${millions(limit)}`])),
    "Highest score priced": model.max_priced_score !== null && plain(model.max_priced_score),
    "Score's half-life": model.half_life_s && `${plain(model.half_life_s)} s`,
    "Oldest quote": model.max_quote_age_ms && `${plain(model.max_quote_age_ms)} ms`,
  });
  $("hedging").hidden = !model.hedging;
}

/** The long-run figures at a volatility: linear between those solved, and constant beyond them. */
export function longRunAt({ by_volatility: figures }, volatility) {
  const nodes = figures.volatility_bp;
  const low = Math.max(nodes.findLastIndex((node) => node <= volatility), 0);
  const high = volatility > nodes[low] ? Math.min(low + 1, nodes.length - 1) : low;
  const weight = high > low ? (volatility - nodes[low]) / (nodes[high] - nodes[low]) : 0;
  const between = ({ [low]: from, [high]: to }) =>
    from === null || to === null ? null : from + weight * (to - from);
  return Object.fromEntries(Object.entries(figures).map(([key, each]) => [key, between(each)]));
}

export function showLongRun(model, run) {
  const spread = model.market ? " and the usual spread" : "";
  $("long-run-note").textContent = `At a volatility of ${plain(run.volatility_bp)}${spread}:`;
  const eitherWay = (size) => !model.portfolio && size !== null && `±${significant(size)}\u00a0M`;
  setFigures($("long-run-figures"), {
    "Long-run score": fixed(run.stationary_score, 4),
    "Long-run reject rate": percent(run.reject_rate),
    "Typical inventory": eitherWay(run.typical_inventory),
    "Not hedged within": eitherWay(run.hedge_band),
    "Volume hedged": run.hedged_share !== null && percent(run.hedged_share),
  });
}

/** The notes under the boxes, which follow what is typed even while it is not valid. */
export function showNotes(model) {
  const example = typed.has("mid") ? "" : "An example, not a live rate.";
  $("mid-note").textContent = $("mid").value ? example : `Type the mid of ${model.name}, to see prices.`;
  $("use-quote").hidden = !typed.has("price");
  const [low, high] = model.volatility_range_bp ?? [];
  const volatility = parseNumber($("volatility").value);
  const range = low === undefined ? "" : `Solved for ${plain(low)} to ${plain(high)}.`;
  let warning = "";
  if (volatility < low) warning = ` Below that range, it is priced as ${plain(low)}.`;
  if (isTooVolatile(model, volatility)) warning = " Above that range, quoting halts.";
  $("volatility-note").textContent = range + warning || "Fixed. To move it, solve with volatility_range_bp.";
  $("volatility-note").classList.toggle("warning", Boolean(warning));
  if (!model.market) return;
  const haltBp = haltSpreadBp(model);
  const note = $("market-spread-note");
  const usual = `Ask less bid, usually ${plain(model.market.spread_bp)}.`;
  note.textContent = `${usual} Above ${plain(haltBp)}, quoting halts.`;
  note.classList.toggle("warning", parseNumber($("market-spread").value) > haltBp);
}

/** Without a mid, the ladder shows only offsets and tolerances. */
export function showLadder(model, state, quote, halt) {
  const priced = state.mid !== null;
  const limit = model.portfolio ? "a currency's limit" : "the inventory limit";
  const whyUnquoted = halt ? "halted" : `past ${limit}`;
  const cells = (side, level) => {
    if (!level) return [html("td", { colspan: 3, class: "unquoted" }, whyUnquoted)];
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
  $("halt").textContent = halt;
  $("ladder").replaceChildren(...quote.levels.map(row));
  const source = [quote.model, model.tier, `version ${quote.version}`];
  $("source").textContent = source.filter(Boolean).join(", ");
}

/** Each argument has an `axis`, the `answers` at its points `xs`, and the answer `now`. */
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
  const isEmpty = (lines) => lines.every(({ points }) => points.every(([, y]) => y === null));
  const unquoted = "This size is not quoted here.";
  plot($("quote-chart"), "Quotes from the mid in bp", fromMid, unquoted);
  const firm = "No tolerance: nothing here is rejected for slippage.";
  plot($("tolerance-chart"), "Tolerance in bp", tolerances, isEmpty(fromMid) ? unquoted : firm);
  if (hedges) {
    const rates = line("hedge", hedges, (answer) => answer.millions_per_minute, hedgeInWords);
    drawChart($("hedge-chart"), "Hedge rate in millions a minute", hedges.axis, [rates]);
  }

  function plot(box, title, lines, whyEmpty) {
    if (isEmpty(lines)) box.replaceChildren(html("p", { class: "note" }, whyEmpty));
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
    "Inventory after": !model.portfolio && millions(decision.inventory),
    "Score after": fixed(decision.score, 4),
    ...(model.portfolio && Object.fromEntries(exposuresAfter(model.portfolio, decision))),
  });
}

const exposuresAfter = ({ base, quote, limits }, { exposure }) =>
  [base, quote]
    .filter((currency) => currency in limits)
    .map((currency) => [`${currency} after`, position(exposure[currency] ?? 0, limits[currency] / 20)]);

export function showVerdict(outcome, why) {
  $("verdict").dataset.outcome = $("outcome").textContent = outcome;
  $("why").textContent = why;
  $("decision").replaceChildren();
}

export function clearAnswers() {
  const boxes = document.querySelectorAll("#ladder, #source, #halt, #long-run > *, .chart");
  for (const box of boxes) box.replaceChildren();
  showVerdict("", "");
}
