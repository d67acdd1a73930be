"""What /metrics reports. No label is taken from a caller's text."""

import time
from collections.abc import Iterator
from itertools import accumulate
from typing import get_args

from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

from lastlook.results import Reason
from lastlook_service.books.journal import Trade
from lastlook_service.counters import Counters, Key
from lastlook_service.http.timings import BUCKETS_S
from lastlook_service.tables.registry import Registry

_REASON_SLOTS = {reason: slot for slot, reason in enumerate((None, *get_args(Reason)))}
_SIDES = ("bid", "ask")
_STORE_LOSSES = ("store loss",)


class Metrics(Collector):
    def __init__(self, registry: Registry, counters: Counters) -> None:
        self._registry = registry
        self._counters = counters
        self._decisions: dict[tuple[str, str | None], memoryview[float]] = {}

    def count_decision(self, model: str, reason: Reason | None, tier: str | None = None) -> None:
        """Call it once the policy has decided: `tier` is then a name from the table.

        `model` is the table's own name too, not the caller's spelling.
        """
        counts = self._decisions.get((model, tier))
        if counts is None:
            counts = self._counters.row(_decision_key(model, tier), len(_REASON_SLOTS))
            self._decisions[model, tier] = counts
        counts[_REASON_SLOTS[reason]] += 1.0

    def count_trade(self, model: str, trade: Trade) -> None:
        """Count a decision that a book has stored, and its volume if it was filled."""
        self.count_decision(model, trade.reason, trade.tier)
        if trade.accepted:
            volumes = self._counters.row(("filled", model, trade.tier or ""), len(_SIDES))
            volumes[trade.side == "ask"] += trade.size

    def count_store_loss(self) -> None:
        self._counters.row(_STORE_LOSSES, 1)[0] += 1.0

    def store_losses(self) -> float:
        """How often any worker has found that a book lost entries."""
        return self._counters.totals().get(_STORE_LOSSES, [0.0])[0]

    def collect(self) -> Iterator[Metric]:
        yield from self._traffic()
        yield from self._tables()
        yield CounterMetricFamily(
            "lastlook_store_losses",
            "Times a book was found to have lost entries.",
            self.store_losses(),
        )

    def _traffic(self) -> Iterator[Metric]:
        requests = CounterMetricFamily(
            "lastlook_requests", "Requests answered.", labels=("route", "status")
        )
        durations = HistogramMetricFamily(
            "lastlook_request_duration_seconds",
            "Time from a request's headers to its answer.",
            labels=("route", "status"),
        )
        decisions = CounterMetricFamily(
            "lastlook_decisions", "Trade requests decided.", labels=("model", "reason", "tier")
        )
        # A series that starts above zero hides its first rise.
        zeros: dict[Key, list[float]] = {
            _decision_key(model.policy.name, tier): [0.0] * len(_REASON_SLOTS)
            for model in self._registry.models
            for tier in model.policy.table.by_tier
        }
        for (kind, *labels), counts in sorted((zeros | self._counters.totals()).items()):
            if kind == "request":
                *in_buckets, seconds = counts
                buckets = zip(map(floatToGoString, BUCKETS_S), accumulate(in_buckets), strict=True)
                requests.add_metric(labels, sum(in_buckets))
                durations.add_metric(labels, list(buckets), seconds)
            elif kind == "decision":
                name, *tier = labels
                for reason, count in zip(_REASON_SLOTS, counts, strict=True):
                    decisions.add_metric((name, reason or "accepted", *tier), count)
        yield from (requests, durations, decisions)

    def _tables(self) -> Iterator[Metric]:
        versions = GaugeMetricFamily(
            "lastlook_table_info", "The table being served.", labels=("model", "version")
        )
        ages = GaugeMetricFamily(
            "lastlook_table_age_seconds", "Time since its file was written.", labels=("model",)
        )
        for model in self._registry.models:
            versions.add_metric((model.policy.name, model.policy.version), 1)
            ages.add_metric((model.policy.name,), max(time.time() - model.written_at, 0))
        yield from (versions, ages)
        yield GaugeMetricFamily(
            "lastlook_table_errors", "Files that cannot be served.", len(self._registry.errors)
        )


def _decision_key(model: str, tier: str | None) -> Key:
    return ("decision", model) if tier is None else ("decision", model, tier)
