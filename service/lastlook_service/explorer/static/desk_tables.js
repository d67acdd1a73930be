// The desk view's positions and decisions, drawn into the page.

import { controlButton, statusChips } from "./control_list.js";
import { $, html, patch, span, svg } from "./dom.js";
import { clock, fixed, millions, plain, position, price, significant } from "./format.js";

const NEAR_THE_LIMIT = 0.8; // as in the alert rules

export function showPositions(desk, portfolios) {
  const booksOf = (name) =>
    desk.books.filter(({ portfolio }) => portfolio === name).map((book) => bookRow(desk, book));
  const group = ({ portfolio, home, exposure, limits, daily_sd: dailySd }) => [
    html(
      "li",
      { class: "group" },
      html("h3", {}, `Portfolio ${portfolio}`),
      span("note", `daily standard deviation ${significant(dailySd)} M ${home}`),
    ),
    ...Object.entries(limits).map(([currency, limit]) =>
      positionRow(currency, exposure[currency] ?? 0, limit, limit / 20),
    ),
    ...booksOf(portfolio),
  ];
  patch($("books"), [...booksOf(null), ...portfolios.flatMap(group)]);
}

function bookRow(desk, { book, model, inventory, inventory_limit: limit }) {
  if (!model) return positionRow(book, inventory, limit, undefined, [span("chip", "No table")]);
  const served = desk.models.find(({ name }) => name === model);
  const tiers = [null, ...Object.keys(served?.tiers ?? {})];
  const applies = (control) => [null, book].includes(control.model) && tiers.includes(control.tier);
  const chips = statusChips(desk.controls.filter(applies));
  // A degraded server may have stopped quoting without any control.
  if (!chips.length && !desk.isDegraded) chips.push(span("chip good", "Quoting"));
  if (desk.trials.some((trial) => trial.model === book)) chips.push(span("chip", "On trial"));
  const href = `#${new URLSearchParams({ model, "use-book": "" })}`;
  const link = html("a", { href, title: "Price at this position" }, model);
  const buttons = ["Widen", "Halt"].map((action) => controlButton(action, { model }));
  return positionRow(link, inventory, limit, served?.sizes[0], chips, buttons);
}

/** `size` is that of a small trade, which sets the digits. */
function positionRow(name, held, limit, size, chips = [], buttons = []) {
  return html(
    "li",
    { class: "position" },
    html("b", {}, name),
    span("amount", position(held, size)),
    ...(limit ? gauge(held / limit, limit) : []),
    span("chips", ...chips),
    span("buttons", ...buttons),
  );
}

/** A bar from the centre: to the right when long, and reaching the end at the limit. */
function gauge(share, limit) {
  const use = Math.abs(share);
  const tone = use >= 1 ? "bad" : use >= NEAR_THE_LIMIT ? "ask" : "bid";
  const width = 50 * Math.min(use, 1);
  const bar = { x: `${share < 0 ? 50 - width : 50}%`, width: `${width}%`, height: "100%" };
  const centre = { x1: "50%", x2: "50%", y2: "100%" };
  return [
    svg("svg", { class: "gauge", "aria-hidden": true }, svg("rect", { class: tone, ...bar }), svg("line", centre)),
    span(`use ${use >= NEAR_THE_LIMIT ? tone : ""}`, `${fixed(100 * use, 0)}% of ${millions(limit)}`),
  ];
}

export function showEntries({ models, time }, entries) {
  const row = (entry) => {
    const { tick, sizes } = models.find(({ name }) => name === entry.model) ?? {};
    const inTicks = (value) => (tick ? price(value, tick) : plain(value));
    const isTrade = entry.kind === "trade";
    const bought = isTrade ? entry.side === "bid" : entry.quantity > 0;
    const size = millions(isTrade ? entry.size : Math.abs(entry.quantity));
    const at = entry.fill_price ?? entry.price;
    const cells = [
      clock(entry.time, time),
      html("b", {}, entry.model),
      isTrade ? [entry.client, entry.tier, entry.trial && `arm ${entry.arm}`].filter(Boolean).join(", ") : entry.note,
      span(bought ? "bid" : "ask", `${bought ? "Buy" : "Sell"} ${size}${at ? ` at ${inTicks(at)}` : ""}`),
      isTrade ? outcomeOf(entry) : span("chip", "Adjustment"),
      position(entry.inventory, sizes?.[0]),
    ];
    return html("tr", {}, ...cells.map((cell) => html("td", {}, cell)));
  };
  patch($("entries"), entries.map(row));
  $("no-entries").hidden = entries.length > 0;
}

function outcomeOf({ accepted, reason, improvement_bp: improvementBp }) {
  if (!accepted) return span("chip bad", `Rejected: ${reason}`);
  return span("chip good", improvementBp ? `Improved ${fixed(improvementBp, 2)} bp` : "Filled");
}
