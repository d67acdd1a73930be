"""What /metrics reports of one server. No label is taken from a caller's text."""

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
from prometheus_client.utils import floatToGoString

from lastlook.results import Reason
from lastlook_service.books.journal import Trade
from lastlook_service.counters import Counters, Key
from lastlook_service.http.timings import BUCKETS_S
from lastlook_service.tables.registry import Registry

# A tier's row of counts holds its decisions by reason, then its filled volume by side.
_REASONS = (None, *get_args(Reason))
_SIDES = ("bid", "ask")
_SLOTS: dict[str | None, int] = {name: slot for slot, name in enumerate((*_REASONS, *_SIDES))}
_STORE_LOSSES = ("store loss",)


class Metrics:
    def __init__(self, registry: Registry, counters: Counters) -> None:
        self._registry = registry
        self._counters = counters
        self._rows: dict[tuple[str, str | None], memoryview[float]] = {}

    def count_decision(self, model: str, reason: Reason | None, tier: str | None = None) -> None:
        """`model` and `tier` become labels, so they must be the table's names, not the caller's."""
        (self._rows.get((model, tier)) or self._new_row(model, tier))[_SLOTS[reason]] += 1.0

    def count_trade(self, model: str, trade: Trade) -> None:
        """Count a decision that a book has stored, unless the outside arm made it, and any fill."""
        row = self._rows.get((model, trade.tier)) or self._new_row(model, trade.tier)
        if not trade.decided:
            row[_SLOTS[trade.reason]] += 1.0
        if trade.accepted:
            row[_SLOTS[trade.side]] += trade.size

    def _new_row(self, model: str, tier: str | None) -> "memoryview[float]":
        row = self._rows[model, tier] = self._counters.row(_tier_key(model, tier), len(_SLOTS))
        return row

    def count_store_loss(self) -> None:
        self._counters.row(_STORE_LOSSES, 1)[0] += 1.0

    def collect(self) -> Iterator[Metric]:
        yield from self._traffic()
        yield from self._tables()
        losses = _counter("store_losses", "Times the store was found to have lost entries.")
        losses.add_metric((), self._counters.totals().get(_STORE_LOSSES, [0.0])[0])
        yield losses

    def _traffic(self) -> Iterator[Metric]:
        requests = _counter("requests", "Requests answered.", "route", "status")
        durations = HistogramMetricFamily(
            "lastlook_request_duration_seconds",
            "Time from a request's headers to its answer.",
            labels=("route", "status"),
        )
        decisions = _counter("decisions", "Trade requests decided.", "model", "reason", "tier")
        filled = _counter("filled_millions", "Volume filled in the books.", "model", "side", "tier")
        # Report zeros before the first trade, since Prometheus sees no rise in a new series.
        zeros: dict[Key, list[float]] = {
            _tier_key(model.policy.name, tier): [0.0] * len(_SLOTS)
            for model in self._registry.tables
            for tier in model.policy.table.by_tier
        }
        for (kind, *labels), counts in sorted((zeros | self._counters.totals()).items()):
            if kind == "request":
                *in_buckets, seconds = counts
                buckets = zip(map(floatToGoString, BUCKETS_S), accumulate(in_buckets), strict=True)
                requests.add_metric(labels, sum(in_buckets))
                durations.add_metric(labels, list(buckets), seconds)
            elif kind == "tier":
                model, *tier = labels
                for name, count in zip(_SLOTS, counts, strict=True):
                    family = filled if name in _SIDES else decisions
                    family.add_metric((model, name or "accepted", *tier), count)
        yield from (requests, durations, decisions, filled)

    def _tables(self) -> Iterator[Metric]:
        versions = gauge("table_info", "The table being served.", "model", "version")
        ages = gauge("table_age_seconds", "Time since its file was written.", "model")
        for model in self._registry.models:
            versions.add_metric((model.policy.name, model.policy.version), 1)
            ages.add_metric((model.policy.name,), max(time.time() - model.written_at, 0))
        errors = len(self._registry.errors)
        yield from (versions, ages, gauge("table_errors", "Files not served.", value=errors))


def gauge(name: str, meaning: str, *labels: str, value: float | None = None) -> GaugeMetricFamily:
    """A gauge with one `value`, or an empty one to fill for each combination of `labels`."""
    return GaugeMetricFamily(f"lastlook_{name}", meaning, value, labels or None)


def _counter(name: str, meaning: str, *labels: str) -> CounterMetricFamily:
    return CounterMetricFamily(f"lastlook_{name}", meaning, labels=labels)


def _tier_key(model: str, tier: str | None) -> Key:
    """The unnamed tier of a model without tiers gets no `tier` label."""
    return ("tier", model) if tier is None else ("tier", model, tier)
