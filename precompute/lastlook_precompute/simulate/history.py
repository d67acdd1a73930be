"""What happened on the one path that is logged, and the ladders that `Policy` quoted along it."""

from dataclasses import replace

import numpy as np

from lastlook.policy import Policy
from lastlook.tables.table import Floats
from lastlook_precompute.simulate.clients import Indices
from lastlook_precompute.simulate.desk import SimulatedDesk
from lastlook_precompute.simulate.mid_path import US_PER_DAY
from lastlook_precompute.simulate.paths import Step

_FINE_TICK = 1e-10  # finer than the logs' digits, so that no rounding shows
REQUEST = np.dtype(
    [("time", int), ("column", int), ("reason", "U16")]
    + [(name, float) for name in ("price", "mark_bp", "kept_bp")]
)


class History:
    """Times are in microseconds from the log's start, and prices are at a mid of 1."""

    def __init__(self, desk: SimulatedDesk, hours: float) -> None:
        (table,), self.desk = desk.table.tables, desk
        self.config = table.config
        self.policy = Policy(replace(table, config=table.config.replace(tick=_FINE_TICK)))
        self.volatility_bp = table.config.usual_market.get("volatility_bp")
        self.latency_us = np.rint(desk.clients.latency_ms * 1000).astype(np.intp)
        # The log opens one latency before the run, so that the first request has a quote to hit.
        self._opening_us = int(self.latency_us.max())
        self.end_us = self._opening_us + round(hours / 24 * US_PER_DAY)
        self.states: list[tuple[int, float, list[float]]] = []  # time, inventory, scores by tier
        self.requests: list[tuple[int, int, str, float, float, float]] = []  # as in REQUEST

    def record(self, time: int, steps: Indices, scores: Floats) -> None:
        """The state of a batch's first path."""
        self.states.append((time, self.desk.millions(steps[:, :1]).item(), scores[:, 0].tolist()))

    def watch(self, step: Step) -> None:
        """Record the first path's request or hedge, if it has one in this step."""
        paths, requested = step.paths, step.requested[0]
        if paths.number[0] == 0 and (requested or step.steps_after[0, 0] != paths.steps[0, 0]):
            time = self._opening_us + round(paths.days[0] * US_PER_DAY)
            time = max(time, self.states[-1][0] + 1)  # two marks cannot end on one tick
            self.record(time, step.steps_after, step.score_after)
            if requested:
                column, reason = step.column[0], "" if step.accepted[0] else "slippage"
                price = 1 - 1e-4 * self.desk.clients.sign[column] * step.offset_bp[0]
                marks_bp = step.mark_bp[0], step.kept_bp[0]
                self.requests.append((time, column, reason, price, *marks_bp))

    def ladders(self, time: Indices, spread_bp: Floats | None) -> tuple[Floats, Floats]:
        """By (time, column), after any event then: prices, NaN if not quoted, and scores."""
        since, inventory, scores = (np.array(each) for each in zip(*self.states, strict=True))
        state = np.searchsorted(since, time, side="right") - 1
        prices: list[Floats] = []
        waited = []
        for (name, tier), own in zip(self.config.by_tier.items(), scores[state].T, strict=True):
            waited.append(score := tier.reputation.rule.waited(own, (time - since[state]) / 1e6))
            quoted = self.policy.quote_many(
                1,
                inventory[state],
                score,
                self.volatility_bp,
                market_spread_bp=spread_bp,
                tier=name,
            )
            prices += quoted.bid, quoted.ask
        return np.hstack(prices), np.transpose(waited)[:, self.desk.clients.tier]
