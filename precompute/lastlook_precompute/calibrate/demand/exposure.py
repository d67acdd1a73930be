"""What one tier had on offer, and for how long: which gives its usual prices, and its flow."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from lastlook.tables.table import Floats
from lastlook_precompute.evidence.intervals import Groups
from lastlook_precompute.evidence.pricing.curve import Curve
from lastlook_precompute.evidence.pricing.habits import LEAST_OFFSET_BP, Habits, Width
from lastlook_precompute.evidence.streams import QuotedFlow

_RARE_SHARE = 2e-4  # of the time. One second at a freak offset would outweigh all the rest


class _Run(NamedTuple):
    """One stream in one week."""

    stream: int
    moments: Groups  # those of `Habits` at which it was running
    counts: Floats  # the tier's requests, by rung


class Exposure:
    def __init__(self, flow: QuotedFlow, habits: Habits, width: Width, name: str | None) -> None:
        self._habits, self._width, self.moment = (
            habits,
            width,
            habits.moment_at(flow.requests.quote_time_ns),
        )
        shape = habits.weeks, len(flow.streams), len(flow.sizes)
        cell = np.ravel_multi_index((habits.week[self.moment], flow.stream, flow.rung), shape)
        counts = np.bincount(cell, minlength=np.prod(shape)).reshape(shape).astype(float)
        self.counts: Floats = counts.sum(axis=(0, 1))
        self._weeks = defaultdict[int, list[_Run]](list)
        for week, stream in np.ndindex(shape[:2]):
            # A tier that has been priced out of the market still has its stream's prices.
            if counts[week, stream].any() or (name and flow.streams[stream].name == name):
                is_running = flow.streams[stream].hours.contain(habits.time_ns)
                if len(moments := np.flatnonzero(is_running & (habits.week == week))):
                    self._weeks[week].append(_Run(stream, moments, counts[week, stream]))

    def weekly_bp(self, width: Width | None = None) -> Floats:
        """By (week, rung): the usual offsets of the tier's streams, weighted by its requests.

        They are in the usual market, as `width` or else each stream's own habit carries them there.
        A tier that was never quoted gets the widest stream's.
        """
        habits, weekly = self._habits, []
        for week, runs in self._weeks.items():
            levels_bp = np.array([habits.level_bp(run.stream, week, width) for run in runs])
            weights = np.isfinite(levels_bp) * [[run.counts.sum() + 1e-6] for run in runs]
            weekly.append(
                np.nansum(levels_bp * weights, 0) / np.where(weights.any(0), weights.sum(0), np.nan)
            )
        if not weekly:
            streams = range(len(habits.offers))
            weekly = [
                np.fmax.reduce([habits.level_bp(s, habits.weeks - 1, width) for s in streams])
            ]
        # A size that was not quoted has the offset of the next smaller one.
        known_bp = np.where(np.isnan(weekly), np.fmax.accumulate(weekly, axis=1), weekly)
        return np.asarray(np.fmax(known_bp, LEAST_OFFSET_BP))

    def varied_bp(self) -> Floats:
        """By rung: how far the spread was varied on purpose, from one few minutes to the next."""
        week, runs = max(self._weeks.items(), default=(0, []))
        if not runs:
            return np.zeros(len(self.counts))
        stream, moments, _ = max(runs, key=lambda run: run.counts.sum())
        width = self._habits.own_width[stream][week] or self._width
        half_bp = self._habits.offers[stream].relative_bp(width)[..., moments].mean(axis=1)
        step = max(round(300 / 86_400 / float(self._habits.days.mean())), 1)
        changes_bp = np.nan_to_num(np.abs(half_bp[:, step:] - half_bp[:, :-step]))
        return np.quantile(changes_bp, 0.8, axis=1) / 2**0.5 if changes_bp.size else 0 * self.counts

    def expect(self, curve: Curve, factor: Floats | float = 1.0) -> tuple[Floats, Floats]:
        """The requests a day that reproduce each size's count, and those expected at each moment.

        `factor` multiplies demand at each moment. The logs do not say how much of a tier's demand
        saw each stream, so each week's shares are those that reproduce each stream's count.
        """
        days, expected = np.zeros(len(self.counts)), np.zeros(len(self._habits.time_ns))
        weight = self._habits.days * factor
        for runs in self._weeks.values():
            if not (runs := [run for run in runs if run.counts.any()]):
                continue
            open_moments = len(np.unique(np.concatenate([run.moments for run in runs])))
            offered = [self._shares(curve, run) * weight[run.moments, None] for run in runs]
            rates = [
                run.counts / (each.sum(axis=0) + 1e-12)
                for run, each in zip(runs, offered, strict=True)
            ]
            whole = sum(
                rate.sum() * len(run.moments) for run, rate in zip(runs, rates, strict=True)
            )
            for run, each, rate in zip(runs, offered, rates, strict=True):
                days += each.sum(axis=0) * rate.sum() * open_moments / whole
                expected[run.moments] += each @ rate
        return np.clip(self.counts / np.maximum(days, 1e-12), 1e-3, 1e9), expected

    def _shares(self, curve: Curve, run: _Run) -> Floats:
        """By (moment, rung): the share of demand that the offer drew, both sides added."""
        offset_bp = self._habits.offers[run.stream].relative_bp(self._width)[..., run.moments].T
        shares = np.nan_to_num(np.exp(np.clip(curve.log_share(offset_bp), -30, 30)))
        most = np.quantile(shares, 1 - _RARE_SHARE, axis=(0, 1))
        return np.asarray(np.minimum(shares, np.where(most > 0, most, np.inf)).sum(axis=1))
