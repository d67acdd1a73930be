"""How the desk's rivals move with the market: whether a config gets `[market]`, and with what."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from lastlook.config.sections import ReferenceMarket
from lastlook_precompute.evidence.pricing.experiment import Experiment
from lastlook_precompute.evidence.pricing.habits import Habits, Width
from lastlook_precompute.evidence.streams import QuotedFlow

_NEWS_SPREAD_BP = 25  # a major pair's is about 10 just after payrolls, however tight it usually is
_NEWS_OVER_SEEN = 2


class Rivals:
    def __init__(self, habits: Habits) -> None:
        self.habits, self.experiment = habits, Experiment.of(habits)
        self.width = self.experiment.width

    def section(self, like: dict[str, Any]) -> dict[str, Any] | None:
        """The keys of `[market]`, if the desk or its flow follows the market."""
        if self.width == Width() or not self.habits.has_spread:
            return None
        widest = max(float(offers.spread.max()) for offers in self.habits.offers)
        news = max(_NEWS_SPREAD_BP / self.habits.spread_bp, _NEWS_OVER_SEEN * widest)
        least = ReferenceMarket.model_fields["halt_multiple"].default
        return {
            "spread_bp": self.habits.spread_bp,
            **vars(self.width),
            "halt_multiple": like.get(
                "halt_multiple", min(max(10 * math.ceil(news / 10), least), 1000)
            ),
        }

    def in_usual_market(self, flow: QuotedFlow) -> QuotedFlow:
        """The flow, with each offset divided by the width at its time."""
        if self.width == Width():
            return flow
        offset_bp, requests = flow.offset_bp.copy(), flow.requests
        for stream in range(len(flow.streams)):
            own = np.flatnonzero((flow.stream == stream) & ~np.isnan(offset_bp))
            offers = self.habits.at(stream, requests.quote_time_ns[own])
            offset_bp[own] /= self.width(
                offers.spread[flow.rung[own], np.arange(len(own))], offers.volatility
            )
        return replace(flow, offset_bp=offset_bp)
