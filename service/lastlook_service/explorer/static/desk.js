// The desk view: it polls the books, the portfolios and the controls, and says if they are live.

import { ApiError, call, serial } from "./api.js";
import { setUpControls } from "./control_dialog.js";
import { showControls, showEntries, showPositions } from "./desk_tables.js";
import { $ } from "./dom.js";
import { clock } from "./format.js";
import { showFailure, showProblem } from "./notices.js";

const POLL_MS = 1000;
const LIVE_FOR_MS = 4000; // figures older than this are marked, even while a call is still waiting
const LATEST_ENTRIES = 15;

const desk = { models: [], books: [], controls: [] }; // as the server last gave them
const journalTails = new Map(); // by book: {place, entries}
let updatedAt;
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
  const isDegraded = health.status === "degraded";
  $("health").textContent = isDegraded ? `The server is degraded. ${health.detail ?? ""}` : "";
  const [{ books }, { controls }] = await Promise.all([call("v1/books"), call("v1/controls")]);
  const names = new Set(books.map(({ portfolio }) => portfolio).filter(Boolean));
  const [entries, ...portfolios] = await Promise.all([
    latestEntries(books),
    ...[...names].map((name) => call(`v1/portfolios/${encodeURIComponent(name)}`)),
  ]);
  Object.assign(desk, { books, controls });
  [updatedAt, failure] = [new Date(), ""];
  showPositions(desk, portfolios);
  showControls(desk);
  showEntries(desk, entries);
  showLiveness();
  onControlsRead();
}

/** The newest entries of all the journals. Only the books that changed last can hold any. */
async function latestEntries(books) {
  const newest = (items) =>
    items
      .sort((one, other) => new Date(other.time) - new Date(one.time))
      .slice(0, LATEST_ENTRIES);
  const tails = await Promise.all(newest(books.filter(({ time }) => time)).map(journalTail));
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
  const isLive = !failure && new Date() - updatedAt < LIVE_FOR_MS;
  const age = updatedAt ? ` The figures below are from ${clock(updatedAt)} UTC.` : "";
  const cause = failure || (updatedAt ? "The server is slow to answer." : "");
  const text = isLive || !cause ? "" : `Not live. ${cause}${age}`;
  if ($("not-live").textContent !== text) $("not-live").textContent = text;
  $("live").textContent = isLive ? `Live, ${clock(updatedAt)} UTC` : "";
  $("desk").classList.toggle("stale", !isLive);
}

setInterval(() => {
  if ($("desk").hidden || document.hidden) return;
  // After a spell in the background the figures are old, but the server is not to blame.
  if ($("desk").ariaBusy === "true") showLiveness();
  refresh();
}, POLL_MS);
