"""The logs of a table with `[market]`: a path of their own, on which the market's spread moves."""

import heapq
import math
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from lastlook.config.model import MINUTES_PER_DAY
from lastlook.policy import Policy
from lastlook.results import Side
from lastlook.tables.table import Floats
from lastlook_precompute.simulate.clients import Flags, Indices
from lastlook_precompute.simulate.logs import Columns, PathLog
from lastlook_precompute.simulate.mid_path import US_PER_DAY
from lastlook_precompute.simulate.paths import Step
from lastlook_precompute.simulate.spreads import STEP_US, spread_ratios

_FINE_TICK = 1e-9  # at a mid of 1, prices then have as many digits as the logs keep
_SIDES: tuple[Side, ...] = ("bid", "ask")


class _Hit(NamedTuple):
    """A request on its way to the dealer."""

    arrival_us: int
    column: int
    price: float
    spread_bp: float  # the market's, which priced the quote


class MarketLog(PathLog):
    """`Policy` quotes and decides, at a mid of 1. Clients judge an offset against the width."""

    quote_every_us = STEP_US

    def __post_init__(self) -> None:
        super().__post_init__()
        (table,), config = self.desk.table.tables, self._config
        assert config.market
        self._policy = Policy(replace(table, config=config.replace(tick=_FINE_TICK)))
        self._columns = list(product(config.by_tier, _SIDES, config.sizes))
        self._step, self._volatility_bp = (
            config.inventory_step,
            config.usual_market.get("volatility_bp"),
        )
        ratios = spread_ratios(self._end_us // STEP_US + 1, self.random)
        self._spreads_bp = config.market.spread_bp * ratios
        self._widths = config.market.width(self._spreads_bp)
        self._quoted_bp: dict[int, Floats] = {}  # by time, the offsets; infinite if not quoted

    def watch(self, step: Step) -> None:
        """The batch runs at the usual spread, so it gives only the state to start from."""
        self._start_from(step)

    def _files(self) -> dict[str, Columns]:
        self._trade()
        files = super()._files()
        time, mid = files["ticks.csv"].values()
        half = 5e-5 * self._spreads_bp[(time - time[0]).astype(int) // STEP_US]
        files["ticks.csv"] = {"time": time, "bid": mid * (1 - half), "ask": mid * (1 + half)}
        return files

    def _ladders(
        self, time: Indices, steps: Indices, scores: Floats
    ) -> tuple[Floats, Flags, Floats]:
        last = np.searchsorted(list(self._quoted_bp), time, side="right") - 1
        offset_bp = np.array(list(self._quoted_bp.values()))[last].T
        quoted = np.isfinite(offset_bp)
        return np.where(quoted, offset_bp, 0), quoted, self._widths[time // STEP_US]

    def _trade(self) -> None:
        """From one event to the next: a new spread, a hit on a quote, its arrival, or a hedge."""
        clients, random, now = self.desk.clients, self.random, 0
        columns = np.arange(clients.tier.size)
        hits: list[_Hit] = []  # a heap
        while True:
            steps, scores = self._state_at(now)
            spread_bp, width = self._spreads_bp.item(now // STEP_US), self._widths[now // STEP_US]
            prices = self._prices(steps, scores, spread_bp)
            self._quoted_bp[now] = offset_bp = 1e4 * clients.sign * (1 - np.array(prices))
            demand = clients.intensity(columns, offset_bp / width, scores[clients.tier])
            per_day, (lot, lots_per_day) = demand.cumsum(), self._hedge(steps)
            events_per_day = per_day[-1] + lots_per_day + 1e-9

            # Waits are exponential, so one that is cut short can be drawn again.
            due = now + math.ceil(random.exponential(US_PER_DAY / events_per_day))
            arrival = max(hits[0].arrival_us, now + 1) if hits else math.inf
            new_spread = (now // STEP_US + 1) * STEP_US
            now = int(min(due, arrival, new_spread))
            if now > self._end_us:
                return
            if now == arrival:
                self._answer(now, heapq.heappop(hits))
            elif now < new_spread:
                column = int(per_day.searchsorted(random.random() * events_per_day))
                if column < columns.size:
                    arrival = now + self._latency_us.item(column)
                    heapq.heappush(hits, _Hit(arrival, column, prices[column], spread_bp))
                else:
                    self._states.append((now, steps + lot, self._state_at(now)[1]))

    def _state_at(self, time: int) -> tuple[int, Floats]:
        since, steps, scores = self._states[-1]
        by_tier = zip(self.desk.clients.rules, scores.tolist(), strict=True)
        return steps, np.array([rule.waited(own, (time - since) / 1e6) for rule, own in by_tier])

    def _prices(self, steps: int, scores: Floats, spread_bp: float) -> list[float]:
        """By column. A side that is not quoted is infinitely far from the mid."""
        inventory, volatility_bp, prices = steps * self._step, self._volatility_bp, []
        for name, score in zip(self._config.by_tier, scores.tolist(), strict=True):
            levels = self._policy.quote(
                1.0, inventory, score, volatility_bp, market_spread_bp=spread_bp, tier=name
            ).levels
            prices += [level.bid.price if level.bid else -math.inf for level in levels]
            prices += [level.ask.price if level.ask else math.inf for level in levels]
        return prices

    def _hedge(self, steps: int) -> tuple[int, float]:
        """The next lot in steps, and lots a day."""
        if not (self.desk.hedging and steps):
            return 0, 0.0
        lot = -int(math.copysign(min(abs(steps), self._config.hedge_steps), steps))
        rate = self._policy.hedge(steps * self._step, self._volatility_bp).millions_per_minute
        return lot, rate * MINUTES_PER_DAY / (lot * self._step)

    def _answer(self, time: int, hit: _Hit) -> None:
        clients, column, (steps, scores) = self.desk.clients, hit.column, self._state_at(time)
        (name, side, size), tier, sign = (
            self._columns[column],
            clients.tier[column],
            clients.sign[column],
        )
        toxicity_bp = clients.toxicity(column, 1e4 * sign * (1 - hit.price))
        (mark_bp,) = self.desk.marks.draw(np.array([column]), self.random) - toxicity_bp
        decision = self._policy.validate(
            side,
            size,
            hit.price,
            math.exp(1e-4 * sign * mark_bp),
            steps * self._step,
            scores[tier],
            clients.latency_ms[column],
            self._volatility_bp,
            market_spread_bp=hit.spread_bp,
            tier=name,
        )
        scores[tier], kept_bp = decision.score, mark_bp - decision.improvement_bp
        self._states.append((time, round(decision.inventory / self._step), scores))
        self._requests.append((time, column, mark_bp, kept_bp, decision.reason or ""))
