"""One path as a desk would have logged it: quotes.csv, requests.csv and ticks.csv."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lastlook.errors import LastlookError
from lastlook.tables.table import Floats
from lastlook.text.files import check_replaceable, replacing_own
from lastlook.text.tabular import as_text
from lastlook_precompute.simulate.clients import Flags, Indices
from lastlook_precompute.simulate.desk import SimulatedDesk
from lastlook_precompute.simulate.mid_path import US_PER_DAY, RequestMoves, mid_path_bp
from lastlook_precompute.simulate.paths import Step

FILES = ("quotes.csv", "requests.csv", "ticks.csv")
MAX_LOG_ROWS = 20_000_000
START = np.datetime64("2024-01-01T00:00:00", "us")
START_MID_TICKS = 110_000  # 1.1 on a tick of 0.00001, and 110 on a yen pair's
EXTRA_DECIMALS = 4  # beyond the tick's, since rounded prices would bias a fitted price sensitivity
CLIENTS_A_TIER = 10
_LEAST_QUIET_SHARE = 0.1  # of the variance, kept between requests however large their moves are
_REQUEST = np.dtype(
    [("time", int), ("column", int), ("mark", float), ("kept", float), ("reason", "U16")]
)

Columns = dict[str, Any]


@dataclass(eq=False)
class PathLog:
    """Watches the first path of a batch, then writes its three files, all or none."""

    desk: SimulatedDesk
    folder: Path
    hours: float
    tick_every_us: int
    random: np.random.Generator

    quote_every_us = 60_000_000  # a ladder is also logged this often, so a decaying score shows

    def __post_init__(self) -> None:
        desk, hours = self.desk, self.hours
        (self._config,) = desk.configs
        self._latency_us = np.rint(desk.clients.latency_ms * 1000).astype(np.intp)
        # The log opens one latency before the run, so that the first request has a quote to hit.
        self._opening_us = int(self._latency_us.max())
        self._end_us = self._opening_us + round(hours / 24 * US_PER_DAY)
        self._states: list[tuple[int, int, Floats]] = []  # time, inventory in steps, scores
        self._requests: list[tuple[int, int, float, float, str]] = []  # the fields of _REQUEST

        requests, hedges = (hours / 24 * per_day for per_day in desk.events_per_day())
        ladders = 2 * requests + hedges + self._end_us / self.quote_every_us
        rows = self._end_us / self.tick_every_us + 3 * requests + ladders * desk.move.size / 2
        if rows > MAX_LOG_ROWS:
            raise LastlookError(
                f"the logs would hold about {rows:.2g} rows, and the limit is {MAX_LOG_ROWS:,}. "
                "Use fewer hours."
            )
        check_replaceable(self.folder, FILES, "simulate")

    def watch(self, step: Step) -> None:
        paths = step.paths
        self._start_from(step)
        if paths.number[0] == 0 and (
            step.requested[0] or step.steps_after[0, 0] != paths.steps[0, 0]
        ):
            time = self._opening_us + round(paths.days[0] * US_PER_DAY)
            time = max(time, self._states[-1][0] + 1)  # two marks cannot end on one tick
            self._states.append((time, step.steps_after[0, 0], step.score_after[:, 0].copy()))
            if step.requested[0]:
                request = step.column[0], step.mark_bp[0], step.kept_bp[0]
                self._requests.append((time, *request, "" if step.accepted[0] else "slippage"))

    def _start_from(self, step: Step) -> None:
        if not self._states:
            self._states.append((0, step.paths.steps.item(0), step.score_before_wait[:, 0].copy()))

    def write(self) -> None:
        import polars as pl  # slow to load, and most runs write no logs

        decimals = max(0, math.ceil(-math.log10(self._config.tick))) + EXTRA_DECIMALS
        files = self._files()
        with replacing_own(self.folder, FILES, "simulate") as drafts:
            for name, draft in zip(FILES, drafts, strict=True):
                frame = pl.DataFrame(files[name], nan_to_null=True)
                frame = frame.with_columns(pl.selectors.string().replace("", None))
                frame = frame.with_columns(
                    pl.selectors.by_name("size", require_all=False).cast(str)
                )
                if None in self._config.by_tier:
                    frame = frame.drop("tier", strict=False)
                frame.write_csv(
                    draft,
                    datetime_format="%Y-%m-%dT%H:%M:%S%.6fZ",
                    float_precision=decimals,
                )

    def _files(self) -> dict[str, Columns]:
        clients, random = self.desk.clients, self.random
        requests = np.array(self._requests, _REQUEST)
        time, column, accepted = requests["time"], requests["column"], requests["reason"] == ""
        quote_time, sign = time - self._latency_us[column], clients.sign[column]
        after_bp = -sign * clients.markout_bp[column]
        moves = RequestMoves(quote_time, time, sign * requests["mark"], after_bp)

        heartbeats = np.arange(0, self._end_us, self.quote_every_us)
        changes = [time for time, _, _ in self._states]
        ladder_time = np.unique(np.concatenate([heartbeats, quote_time, changes, [self._end_us]]))
        offset_bp, quoted, drift_bp_a_day = self._offered(ladder_time)
        expected_bp = np.cumsum(drift_bp_a_day[:-1] * np.diff(ladder_time) / US_PER_DAY)
        regular = np.arange(0, self._end_us, self.tick_every_us)
        tick_time = np.union1d(ladder_time, regular[moves.is_outside_latency(regular)])
        move_bp = mid_path_bp(
            tick_time,
            moves,
            np.interp(tick_time, ladder_time, np.append(0, expected_bp)),
            self._quiet_volatility_bp(column, moves),
            random,
        )
        mid = START_MID_TICKS * self._config.tick * np.exp(1e-4 * move_bp)

        ladder_mid = mid[np.searchsorted(tick_time, ladder_time)]
        prices = ladder_mid[:, None] * (1 - 1e-4 * clients.sign * offset_bp)
        price = prices[np.searchsorted(ladder_time, quote_time), column]
        fill_price = price * (1 + 1e-4 * sign * (requests["mark"] - requests["kept"]))
        sizes = self._config.ladder.sizes
        names = np.array([as_text(name or "") for name in self._config.by_tier])
        bids, asks = np.where(quoted, prices, np.nan).reshape(-1, 2, len(sizes)).swapaxes(0, 1)
        return {
            "quotes.csv": {
                "time": START + ladder_time.repeat(names.size * len(sizes)),
                "mid": ladder_mid.repeat(names.size * len(sizes)),
                "size": np.tile(sizes, ladder_time.size * names.size),
                "bid": bids.ravel(),
                "ask": asks.ravel(),
                "tier": np.tile(names.repeat(len(sizes)), ladder_time.size),
            },
            "requests.csv": {
                "time": START + time,
                "quote_time": START + quote_time,
                "side": np.where(sign > 0, "bid", "ask"),
                "size": clients.size[column],
                "price": price,
                "accepted": accepted,
                "tier": names[clients.tier[column]],
                "client": _client_names(clients.tier[column], names.size, random),
                "reason": requests["reason"].copy(),
                "fill_price": np.where(accepted, fill_price, np.nan),
            },
            "ticks.csv": {"time": START + tick_time, "mid": mid},
        }

    def _states_at(self, time: Indices) -> tuple[Indices, Floats]:
        """The inventory in steps and each tier's score, just after any event at each time."""
        since, steps, scores = (np.array(each) for each in zip(*self._states, strict=True))
        state = np.searchsorted(since, time, side="right") - 1
        waited_s = (time - since[state]) / 1e6
        by_tier = zip(self.desk.clients.rules, scores[state].T, strict=True)
        return steps[state], np.array([rule.waited(own, waited_s) for rule, own in by_tier])

    def _ladders(
        self, time: Indices, steps: Indices, scores: Floats
    ) -> tuple[Floats, Flags, Floats]:
        """By (column, time), the offsets and whether each is quoted. Then the width, by time."""
        desk, clients = self.desk, self.desk.clients
        _, row, across = desk.on_axis(steps[None])
        start, weight = desk.locate(row, scores)
        column = np.arange(clients.tier.size)[:, None]
        at = start[clients.tier] + column % clients.tier_columns
        offset_bp, _ = desk.controls_bp(clients.tier[column], at, weight[clients.tier], across)
        return offset_bp, desk.fits(steps, column), np.ones(time.size)

    def _offered(self, time: Indices) -> tuple[Floats, Flags, Floats]:
        """The offsets and whether each is quoted, and how fast requests should move the mid."""
        clients, (steps, scores) = self.desk.clients, self._states_at(time)
        offset_bp, quoted, width = self._ladders(time, steps, scores)
        column = np.arange(clients.tier.size)[:, None]
        per_day = clients.intensity(column, offset_bp / width, scores[clients.tier])
        loss_bp = clients.toxicity(column, offset_bp) + clients.markout_bp[column]
        move_bp = clients.sign[column] * (self.desk.marks.mean_bp[column] - loss_bp)
        return offset_bp.T, quoted.T, np.sum(per_day * quoted * move_bp, axis=0)

    def _quiet_volatility_bp(self, column: Indices, moves: RequestMoves) -> float:
        """The volatility between requests that, with their moves, gives the config's in all."""
        desk, clients = self.desk, self.desk.clients
        has_marks = np.array([bool(tier.marks) for tier in clients.tiers])[clients.tier[column]]
        replaced = np.sum(desk.marks.brownian_sd_bp[column[has_marks]] ** 2)
        added = np.sum(moves.before_bp[has_marks] ** 2) + np.sum(moves.after_bp**2)
        whole = self._config.volatility_bp**2 * self._end_us / US_PER_DAY
        share = (whole - added) / max(whole - replaced, whole / 2)
        return self._config.volatility_bp * math.sqrt(max(share, _LEAST_QUIET_SHARE))


def _client_names(tier: Indices, tiers: int, random: np.random.Generator) -> NDArray[np.str_]:
    """A client for each request. A tier has the same clients in every run, some far busier."""
    shares = 1 / np.arange(2, CLIENTS_A_TIER + 2)
    rank = random.choice(CLIENTS_A_TIER, tier.size, p=shares / shares.sum())
    names = np.array([f"client-{number + 1:02}" for number in range(tiers * CLIENTS_A_TIER)])
    return np.asarray(names[rank * tiers + tier])
