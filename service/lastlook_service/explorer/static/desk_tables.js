// The desk view's answers, drawn into the page.

import { modelOf, scopeInWords } from "./control_dialog.js";
import { $, html, patch, svg } from "./dom.js";
import { clock, fixed, millions, plain, position, price, significant } from "./format.js";

const NEAR_THE_LIMIT = 0.8; // as in the alert rules
const MAX_LISTED = 200; // controls. Thousands may be in force, one for each client

const span = (style, text) => html("span", { class: style }, text);

/** A button that opens the dialog for `action`, on the model, tier and client of `scope`. */
function button(action, { model = null, tier = null, client = null }) {
  const scope = { model, tier, client };
  const label = `${action} ${scopeInWords(scope)}`;
  const data = { "data-action": action, "data-scope": JSON.stringify(scope) };
  return html("button", { class: "quiet", "aria-label": label, ...data }, action);
}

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

function bookRow({ models, controls }, { book, model, inventory, inventory_limit: limit }) {
  const served = models.find(({ name }) => name === model);
  const tiers = [null, ...Object.keys(served?.tiers ?? {})];
  const applying = controls.filter((each) => [null, book].includes(each.model) && tiers.includes(each.tier));
  const status = model ? statusOf(applying) : span("chip", "No table");
  const buttons = model ? [button("Widen", { model }), button("Halt", { model })] : [];
  return positionRow(model ?? book, inventory, limit, served?.sizes[0], status, buttons);
}

function positionRow(name, held, limit, size, status = "", buttons = []) {
  return html(
    "li",
    { class: "position" },
    html("b", {}, name),
    span("amount", position(held, size)),
    ...(limit ? gauge(held / limit, limit) : []),
    status,
    html("span", { class: "buttons" }, ...buttons),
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

/** Any halt holds, and otherwise the largest widening. "Partly" is for some tiers or clients. */
function statusOf(controls) {
  const forAll = controls.filter(({ tier, client }) => tier === null && client === null);
  const widest = (some) => Math.max(0, ...some.map((control) => control.widen_bp));
  if (forAll.some(({ halted }) => halted)) return span("chip bad", "Halted");
  if (controls.some(({ halted }) => halted)) return span("chip bad", "Partly halted");
  if (widest(controls) > widest(forAll)) return span("chip ask", "Partly widened");
  if (widest(forAll)) return span("chip ask", `Widened ${plain(widest(forAll))} bp`);
  return span("chip good", "Quoting");
}

export function showControls(desk) {
  const item = (control) => {
    const { halted, widen_bp: widenBp, time, until, actor, note } = control;
    const scope = { ...control, model: modelOf(desk, control) };
    const effect = halted ? span("chip bad", "Halted") : span("chip ask", `Widened ${plain(widenBp)} bp`);
    const by = actor ? ` by ${actor}` : "";
    const end = until ? `until ${clock(until)} UTC` : "until resumed";
    return html(
      "li",
      {},
      html("p", {}, effect, " ", html("b", {}, scopeInWords(scope))),
      button("Resume", scope),
      html("p", { class: "note" }, `Set at ${clock(time)}${by}, ${end}. ${note ?? ""}`),
    );
  };
  // Those for all clients come first, then halts, and then the newest.
  const rank = ({ client, halted }) => 2 * (client === null) + halted;
  const ranked = desk.controls.toReversed().sort((one, other) => rank(other) - rank(one));
  const items = ranked.slice(0, MAX_LISTED).map(item);
  const unlisted = ranked.length - items.length;
  const remark = unlisted ? `And ${unlisted} more, which GET /v1/controls lists.` : "None.";
  if (unlisted || !items.length) items.push(html("li", { class: "note" }, remark));
  patch($("controls"), items);
}

export function showEntries({ models }, entries) {
  const row = (entry) => {
    const { tick, sizes } = models.find(({ name }) => name === entry.model) ?? {};
    const inTicks = (value) => (tick ? price(value, tick) : plain(value));
    const isTrade = entry.kind === "trade";
    const bought = isTrade ? entry.side === "bid" : entry.quantity > 0;
    const size = millions(isTrade ? entry.size : Math.abs(entry.quantity));
    const at = entry.fill_price ?? entry.price;
    const cells = [
      clock(entry.time),
      html("b", {}, entry.model),
      isTrade ? [entry.client, entry.tier].filter(Boolean).join(", ") : entry.note,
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
