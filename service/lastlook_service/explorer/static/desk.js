// The desk view: it polls the books, portfolios, controls and trials, and says if they are live.

import { ApiError, call, serial } from "./api.js";
import { setUpControls } from "./control_dialog.js";
import { showControls } from "./control_list.js";
import { showEntries, showPositions } from "./desk_tables.js";
import { $ } from "./dom.js";
import { clock } from "./format.js";
import { showFailure, showProblem } from "./notices.js";

const POLL_MS = 1000;
const LIVE_FOR_MS = 4000; // figures older than this are marked, even while a call is still waiting
const LATEST_ENTRIES = 15;
const CALLS_AT_ONCE = 3; // a browser opens six connections, and Halt must find one free

// As the server last gave them, with the `sequence` of its last control, and its `time`.
const desk = { models: [], books: [], controls: [], scheduled: [], trials: [] };
const journalTails = new Map(); // by book: {place, entries}
let updated; // {time, ms}: by the server's clock, and by one that never jumps
let failure = "";

export function show(models) {
  desk.models = models;
  showProblem("");
  refresh();
}

function fail(error) {
  failure = error.message;
  showLiveness();
  if (error.status === 401 || !(error instanceof ApiError)) showFailure(error);
}

const refresh = serial(update, fail, (busy) => ($("desk").ariaBusy = busy));
const onControlsRead = setUpControls(desk, refresh);

async function update() {
  // The health comes first, so that it can explain why the other calls fail.
  const health = await call("readyz").catch(() => ({}));
  desk.isDegraded = health.status === "degraded";
  $("health").textContent = desk.isDegraded ? `The server is degraded. ${health.detail ?? ""}` : "";
  // The controls are drawn at once, so that a book that cannot be read does not hide them.
  const ms = performance.now();
  const calls = await Promise.allSettled(["v1/controls", "v1/trials", "v1/books"].map((path) => call(path)));
  Object.assign(desk, ...calls.map(({ value }) => value));
  if (calls[0].value) {
    showControls(desk);
    onControlsRead();
  }
  for (const { reason } of calls) if (reason) throw reason;
  const names = new Set(desk.books.map(({ portfolio }) => portfolio).filter(Boolean));
  const portfolio = (name) => call(`v1/portfolios/${encodeURIComponent(name)}`);
  showPositions(desk, await fewAtOnce([...names], portfolio));
  showEntries(desk, await latestEntries(desk.books));
  [updated, failure] = [{ time: desk.time, ms }, ""];
  showLiveness();
}

async function fewAtOnce(items, load) {
  const answers = [];
  for (let at = 0; at < items.length; at += CALLS_AT_ONCE) {
    answers.push(...(await Promise.all(items.slice(at, at + CALLS_AT_ONCE).map(load))));
  }
  return answers;
}

/** The newest entries of all the journals. Only the books that changed last can hold any. */
async function latestEntries(books) {
  const newest = (items) =>
    items
      .sort((one, other) => new Date(other.time) - new Date(one.time))
      .slice(0, LATEST_ENTRIES);
  const tails = await fewAtOnce(newest(books.filter(({ time }) => time)), journalTail);
  return newest(tails.flat());
}

/** A book's last entries, newest first. They are fetched again only when the book has moved. */
async function journalTail({ book, model, sequence, time }) {
  const place = `${sequence} ${time}`;
  if (journalTails.get(book)?.place !== place) {
    const page = `after=${Math.max(sequence - LATEST_ENTRIES, 0)}&limit=${LATEST_ENTRIES}`;
    const { entries } = await call(`v1/books/${encodeURIComponent(book)}/journal?${page}`);
    journalTails.set(book, { place, entries: entries.reverse() });
  }
  return journalTails.get(book).entries.map((entry) => ({ ...entry, model: model ?? book }));
}

function showLiveness() {
  const isLive = !failure && performance.now() - updated?.ms < LIVE_FOR_MS;
  const time = updated && `${clock(updated.time, updated.time)} UTC`;
  const age = updated ? ` The figures below are from ${time}.` : "";
  const cause = failure || (updated ? "The server is slow to answer." : "");
  const text = isLive || !cause ? "" : `Not live. ${cause}${age}`;
  if ($("not-live").textContent !== text) $("not-live").textContent = text;
  $("live").textContent = isLive ? `Live, ${time}` : "";
  $("desk").classList.toggle("stale", !isLive);
}

$("control-search").addEventListener("input", () => showControls(desk));
setInterval(() => {
  if ($("desk").hidden || document.hidden) return;
  // After a spell in the background the figures are old, but the server is not to blame.
  if ($("desk").ariaBusy === "true") showLiveness();
  refresh();
}, POLL_MS);
