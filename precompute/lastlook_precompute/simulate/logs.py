"""One path as a desk would have logged it: quotes.csv, requests.csv and ticks.csv."""

import math
import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from lastlook.config import SECONDS_PER_DAY
from lastlook.errors import LastlookError
from lastlook.export import as_text
from lastlook.files import StrPath, atomic_write
from lastlook.table import Floats
from lastlook_precompute.simulate.clients import Flags, Indices
from lastlook_precompute.simulate.desk import SimulatedDesk
from lastlook_precompute.simulate.paths import Step

MAX_LOG_ROWS = 20_000_000
START = np.datetime64("2024-01-01T00:00:00", "us")
START_MID_TICKS = 110_000  # 1.1 on a tick of 0.00001, and 110 on a yen pair's
US_PER_DAY = SECONDS_PER_DAY * 1_000_000
QUOTE_EVERY_US = 60_000_000  # besides the rows at each request, so that a decaying score shows
EXTRA_DECIMALS = 4  # beyond the tick's: rounded prices would bias a fitted price sensitivity
_LEAST_QUIET_SHARE = 0.1  # of the variance, where the marks alone would use it up

Columns = dict[str, Any]


class PathLog:
    """Watches the first path of a batch, then writes its three files, all or none."""

    def __init__(
        self, desk: SimulatedDesk, folder: StrPath, hours: float, tick_every_ms: float
    ) -> None:
        self._tick_every_us = round(tick_every_ms * 1000)
        self._desk = desk
        self._folder = Path(folder)
        self._latency_us = np.rint(desk.clients.latency_ms * 1000).astype(np.intp)
        # The log opens one latency before the run, so that the first request has a quote to hit.
        self._opening_us = int(self._latency_us.max())
        self._end_us = self._opening_us + round(hours / 24 * US_PER_DAY)
        self._states: list[tuple[int, int, Floats]] = []  # time, inventory in steps, scores
        self._requests: list[tuple[int, int, float, bool]] = []  # time, column, mark, accepted

        requests, hedges = (hours / 24 * per_day for per_day in desk.events_per_day())
        ladders = 2 * requests + hedges + self._end_us / QUOTE_EVERY_US
        rows = self._end_us / self._tick_every_us + 3 * requests + ladders * desk.move.size / 2
        if rows > MAX_LOG_ROWS:
            raise LastlookError(
                f"the logs would hold about {rows:.2g} rows, and the limit is {MAX_LOG_ROWS:,}. "
                "Use fewer hours."
            )
        if self._folder.exists() and not self._folder.is_dir():
            raise LastlookError(f"cannot write logs in {folder}: it is a file. Name a folder.")

    def watch(self, step: Step) -> None:
        paths = step.paths
        if not self._states:
            self._states.append((0, paths.steps[0], step.score_before_wait[:, 0].copy()))
        if paths.number[0] == 0 and (step.requested[0] or step.steps_after[0] != paths.steps[0]):
            time = self._opening_us + round(paths.days[0] * US_PER_DAY)
            time = max(time, self._states[-1][0] + 1)  # two marks cannot end on one tick
            self._states.append((time, step.steps_after[0], step.score_after[:, 0].copy()))
            if step.requested[0]:
                self._requests.append((time, step.column[0], step.mark_bp[0], step.accepted[0]))

    def write(self, random: np.random.Generator) -> None:
        import polars as pl  # slow to load, and most runs write no logs

        decimals = max(0, math.ceil(-math.log10(self._desk.config.tick))) + EXTRA_DECIMALS
        files = self._files(random)
        with ExitStack() as drafts:
            for name, columns in files.items():
                frame = pl.DataFrame(columns, nan_to_null=True)
                frame = frame.with_columns(
                    pl.selectors.by_name("size", require_all=False).cast(str)
                )
                if tiers := self._desk.config.tiers:
                    names = {tier: as_text(name) for tier, name in enumerate(tiers)}
                    tier = pl.selectors.by_name("tier", require_all=False)
                    frame = frame.with_columns(tier.replace_strict(names, return_dtype=pl.String))
                else:
                    frame = frame.drop("tier", strict=False)
                frame.write_csv(
                    drafts.enter_context(atomic_write(self._folder / name)),
                    datetime_format="%Y-%m-%dT%H:%M:%S%.6fZ",
                    float_precision=decimals,
                )
            with _uninterrupted():
                drafts.close()

    def _files(self, random: np.random.Generator) -> dict[str, Columns]:
        desk, clients = self._desk, self._desk.clients
        kinds = [("time", np.intp), ("column", np.intp), ("mark", float), ("accepted", bool)]
        requests = np.array(self._requests, kinds)
        time, column = requests["time"], requests["column"]
        quote_time = time - self._latency_us[column]

        heartbeats = np.arange(0, self._end_us, QUOTE_EVERY_US)
        changes = [time for time, _, _ in self._states]
        ladder_time = np.unique(np.concatenate([heartbeats, quote_time, changes, [self._end_us]]))
        regular = np.arange(0, self._end_us, self._tick_every_us)
        tick_time = np.union1d(ladder_time, _quiet_ticks(regular, quote_time, time))
        move_bp = _mid_path_bp(
            tick_time,
            np.searchsorted(tick_time, quote_time),
            np.searchsorted(tick_time, time),
            clients.sign[column] * requests["mark"],
            self._quiet_volatility_bp(column, requests["mark"]),
            random,
        )
        mid = START_MID_TICKS * desk.config.tick * np.exp(1e-4 * move_bp)

        ladder_mid = mid[np.searchsorted(tick_time, ladder_time)]
        offset_bp, quoted = self._ladders(ladder_time)
        prices = ladder_mid[:, None] * (1 - 1e-4 * clients.sign * offset_bp)
        sizes, tiers = desk.config.ladder.sizes, len(clients.tiers)
        bids, asks = np.where(quoted, prices, np.nan).reshape(-1, 2, len(sizes)).swapaxes(0, 1)
        return {
            "quotes.csv": {
                "time": START + ladder_time.repeat(tiers * len(sizes)),
                "mid": ladder_mid.repeat(tiers * len(sizes)),
                "size": np.tile(sizes, ladder_time.size * tiers),
                "bid": bids.ravel(),
                "ask": asks.ravel(),
                "tier": np.tile(clients.tier[::2], ladder_time.size),
            },
            "requests.csv": {
                "time": START + time,
                "quote_time": START + quote_time,
                "side": np.where(clients.sign[column] > 0, "bid", "ask"),
                "size": clients.size[column],
                "price": prices[np.searchsorted(ladder_time, quote_time), column],
                "accepted": requests["accepted"].copy(),
                "tier": clients.tier[column],
            },
            "ticks.csv": {"time": START + tick_time, "mid": mid},
        }

    def _ladders(self, time: Indices) -> tuple[Floats, Flags]:
        """Every column's offset at each time, just after any request then, and if it is quoted."""
        desk, clients = self._desk, self._desk.clients
        since, steps, scores = (np.array(each) for each in zip(*self._states, strict=True))
        state = np.searchsorted(since, time, side="right") - 1
        waited_s, by_tier = (time - since[state]) / 1e6, zip(clients.rules, scores.T, strict=True)
        scores = np.array([rule.waited(own[state], waited_s) for rule, own in by_tier])
        row, across = desk.rows(steps[state])
        start, weight = desk.locate(row, scores)
        column = np.arange(clients.tier.size)[:, None]
        at = start[clients.tier] + column % clients.tier_columns
        offset_bp = desk.offset_bp(at, weight[clients.tier], across)
        return offset_bp.T, desk.fits(steps[state], column).T

    def _quiet_volatility_bp(self, column: Indices, mark_bp: Floats) -> float:
        """That of the mid between requests, so that with `[marks]` the whole has the config's."""
        desk, clients = self._desk, self._desk.clients
        has_marks = np.array([bool(tier.marks) for tier in clients.tiers])[clients.tier[column]]
        brownian = np.sum(desk.marks.brownian_sd_bp[column[has_marks]] ** 2)
        whole = desk.config.volatility_bp**2 * self._end_us / US_PER_DAY
        left = (whole - np.sum(mark_bp[has_marks] ** 2)) / max(whole - brownian, whole / 2)
        return desk.config.volatility_bp * math.sqrt(max(left, _LEAST_QUIET_SHARE))


def _quiet_ticks(regular: Indices, quote_time: Indices, time: Indices) -> Indices:
    """Regular times, less those between a quote and its request, where the mark sets the move."""
    opened = np.searchsorted(np.sort(quote_time), regular)
    return regular[np.flatnonzero(opened == np.searchsorted(time, regular))]


def _mid_path_bp(
    time_us: Indices,
    quoted: Indices,
    requested: Indices,
    move_bp: Floats,
    volatility_bp: float,
    random: np.random.Generator,
) -> Floats:
    """A Brownian path that moves by `move_bp` from each tick `quoted` to its tick `requested`.

    Each tick is one step from its parent: the tick before, or for a request its quote's tick.
    """
    days = np.diff(time_us, prepend=0) / US_PER_DAY
    total = volatility_bp * np.sqrt(days) * random.standard_normal(days.size)
    parent = np.maximum(np.arange(days.size) - 1, 0)
    total[requested], parent[requested] = move_bp, quoted
    while parent.any():  # each pass doubles the ancestors summed
        total, parent = total + total[parent], parent[parent]
    return total


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Ignore Ctrl-C, which would otherwise leave new files beside old ones."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
