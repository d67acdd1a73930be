"""When simulated clients ask: more often while their quote is stale in their favour."""

from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from lastlook.config.sections import Marks
from lastlook.tables.table import Floats
from lastlook_precompute.backtest.tape import Tape
from lastlook_precompute.logs import SECOND_NS, Times
from lastlook_precompute.simulate.clients import Indices

CLIP_STDS = 4
MARKOUT_NS = 60 * SECOND_NS  # the horizon at which `calibrate` measures a mark-out by default
_BIN_WIDTH = 0.02  # in standard deviations near zero; far from zero, as a share of the move
_TILTS = np.append(0, np.geomspace(0.01, 60, 120))  # the values tried for α times the clip
_TRIED_CLIPS: list[float] = np.geomspace(0.5, 128, 33).tolist()  # in standard deviations
_TRIED_THRESHOLDS = (0.0, 0.5, 0.9)  # as shares of the clip


class AverageMarks(NamedTuple):
    """A config's `[marks]`, averaged over the volatilities at which requests come."""

    mean_bp: tuple[float, ...]
    sd_bp: tuple[float, ...]
    weight: tuple[float, ...]

    @staticmethod
    def over(marks: Marks, volatilities_bp: Floats, activity: Floats) -> "AverageMarks":
        weights = np.average(marks.weights_at(volatilities_bp), axis=0, weights=activity)
        return AverageMarks(marks.mean_bp, marks.sd_bp, tuple(weights.tolist()))

    @property
    def toxicity_bp(self) -> float:
        return max(-float(np.dot(self.weight, self.mean_bp)), 0.0)

    def below(self, marks_bp: Floats) -> Floats:
        """The chance of a mark below each of these, which are negative."""
        shocks = (marks_bp[:, None] - self.mean_bp) / np.maximum(self.sd_bp, 1e-12)
        return np.asarray(ndtr(shocks) @ self.weight)


class LatencyMoves:
    """The mid's move over one latency, at each moment of the tape, sorted into bins by size."""

    def __init__(self, tape: Tape, latency_ns: int) -> None:
        self._tape, self.days = tape, tape.days
        # The move changes at each tick, and again one latency later. Those times are the edges,
        # and a piece is the span between two of them.
        edges_ns = np.concatenate([tape.time_ns, tape.time_ns + latency_ns])
        order = np.argsort(edges_ns, kind="stable")
        self.edges_ns = np.minimum(edges_ns[order], tape.end_ns)
        now = np.cumsum(order[:-1] < tape.time_ns.size) - 1
        stale = np.maximum(np.arange(now.size) - now - 1, 0)
        move_bp = tape.level_bp[now] - tape.level_bp[stale]
        lasts_ns = np.diff(self.edges_ns) * (tape.open_for_ns(self.edges_ns[:-1]) >= latency_ns)
        self.time_share = lasts_ns / lasts_ns.sum()  # by piece
        weighted_bp = self.time_share * move_bp
        self.sd_bp = float(np.sqrt(np.sum(weighted_bp * move_bp))) + 1e-12

        bins = np.rint(np.arcsinh(move_bp / self.sd_bp) / _BIN_WIDTH).astype(np.intp)
        bins -= bins.min()
        is_used = (shares := np.bincount(bins, self.time_share)) > 0
        self.bins = np.maximum(is_used.cumsum() - 1, 0).astype(np.int16)[bins]  # by piece
        self.shares: Floats = shares[is_used].astype(float)  # of the time, by bin
        self.mean_bp: Floats = np.bincount(bins, weighted_bp)[is_used] / self.shares

    @cached_property
    def later_bp(self) -> Floats:
        """By bin: the mid's mean move over the horizon of a mark-out, from such moments."""
        tape, middle_ns = self._tape, (self.edges_ns[:-1] + self.edges_ns[1:]) // 2
        now_bp, later_bp = (tape.level_bp[tape.tick_at(middle_ns + ns)] for ns in (0, MARKOUT_NS))
        return np.bincount(self.bins, self.time_share * (later_bp - now_bp)) / self.shares


class DemandTilt:
    """The factor on one side's demand at each moment. Over the tape it averages 1.

    The factor is the paper's exp(−αY), where Y is the real move over the latency. α is fitted so
    that the mean of Y at a request is minus the toxicity.

    Real moves have such fat tails that the day's largest jump would draw all the toxic flow. So Y
    is clipped at CLIP_STDS standard deviations beyond the toxicity, which barely affects Gaussian
    moves. A `[marks]` law states how fat its tail is. The clip is then fitted to that tail,
    together with a threshold below which clients ignore a move.
    """

    def __init__(
        self,
        moves: LatencyMoves,
        sign: float,
        toxicity_bp: float,
        span_bp: Floats,
        law: AverageMarks | None = None,
    ) -> None:
        """`span_bp` is the least and most toxicity that `share` will be asked for."""
        self._moves, self._sign = moves, sign
        move_bp, shares = sign * moves.mean_bp, moves.shares
        stds, threshold = _fit_shape(move_bp, shares, moves.sd_bp, law) if law else (CLIP_STDS, 0.0)
        clip_bp = stds * moves.sd_bp + toxicity_bp + 1e-9
        factors, toxicities_bp = _tilt(move_bp, shares, clip_bp, threshold)
        self.most_toxicity_bp = float(toxicities_bp[-1])

        # A mix of two tilts has the mix of their toxicities, so interpolation is exact.
        self._toxicities_bp = np.unique(np.clip(toxicities_bp, *span_bp))
        self.varies = self._toxicities_bp.size > 1  # if not, `share` is always 1
        self._factors = _mixed(factors, toxicities_bp, self._toxicities_bp).T  # by bin
        self._largest = self._factors.max(axis=1)
        self._exposure_days = np.zeros(moves.edges_ns.size)
        by_piece = (moves.days * self._largest).take(moves.bins) * moves.time_share
        np.cumsum(by_piece, out=self._exposure_days[1:])

    def draw(
        self, per_day: float, span_ns: tuple[int, int], random: np.random.Generator
    ) -> tuple[Times, Indices]:
        """Poisson times at `per_day` times the largest factor, and the bin of each one's move."""
        low, high = self.exposure_until(np.array(span_ns))
        exposure = random.uniform(low, high, random.poisson(per_day * (high - low)))
        exposure.sort()  # which makes every later search faster
        piece = np.searchsorted(self._exposure_days[:-1], exposure, side="right") - 1
        before, after = self._exposure_days[piece], self._exposure_days[piece + 1]
        start, end = self._moves.edges_ns[piece], self._moves.edges_ns[piece + 1]
        into_ns = ((exposure - before) / (after - before) * (end - start)).astype(np.int64)
        return start + into_ns, self._moves.bins[piece].astype(np.intp)

    def share(self, move_bin: int, toxicity_bp: Floats | float) -> float:
        """The factor at this toxicity, as a share of the largest factor."""
        factor = np.interp(toxicity_bp, self._toxicities_bp, self._factors[move_bin])
        return float(factor / self._largest[move_bin])

    def markout_bp(self, toxicity_bp: float) -> float:
        """The mark-out that the tape itself gives these clients, as when jumps tend to continue."""
        (factors,) = _mixed(self._factors.T, self._toxicities_bp, np.array([toxicity_bp]))
        weights = factors * self._moves.shares
        return -self._sign * float(np.average(self._moves.later_bp, weights=weights))

    def exposure_until(self, times_ns: Times) -> Floats:
        """The integral in days of the largest factor, up to each of the sorted `times_ns`."""
        edges_ns = self._moves.edges_ns
        piece = np.searchsorted(edges_ns[1:-1], times_ns, side="right")
        across = (times_ns - edges_ns[piece]) / np.maximum(edges_ns[piece + 1] - edges_ns[piece], 1)
        before, after = self._exposure_days[piece], self._exposure_days[piece + 1]
        return np.asarray(before + across * (after - before))


def _tilt(
    move_bp: Floats, shares: Floats, clip_bp: float, threshold: float
) -> tuple[Floats, Floats]:
    """For each of `_TILTS`, the factor on each bin and the toxicity that it gives."""
    felt = np.clip(move_bp / clip_bp, -1, 1)
    if threshold:
        felt = np.minimum(felt + threshold, 0) / (1 - threshold)
    factors = np.exp(np.outer(-_TILTS, felt))
    factors /= (factors @ shares)[:, None]
    return factors, np.maximum.accumulate(factors @ (-shares * move_bp))


def _mixed(factors: Floats, toxicities_bp: Floats, wanted_bp: Floats) -> Floats:
    """The rows of `factors`, interpolated to each wanted toxicity."""
    rows = np.arange(len(factors))
    places = np.interp(wanted_bp, toxicities_bp, rows)
    return np.asarray(np.maximum(1 - np.abs(rows - places[:, None]), 0) @ factors)


def _fit_shape(
    move_bp: Floats, shares: Floats, sd_bp: float, law: AverageMarks
) -> tuple[float, float]:
    """The clip and threshold that bring our clients' adverse tail closest to the law's."""
    order, toxicity_bp = np.argsort(move_bp), law.toxicity_bp
    move_bp, shares = move_bp[order], shares[order]
    marks_bp = -np.geomspace(max(-move_bp[0], sd_bp), sd_bp / 10, 200)
    below, wanted = np.searchsorted(move_bp, marks_bp), law.below(marks_bp)

    def gap(shape: tuple[float, float]) -> tuple[float, float]:
        stds, threshold = shape
        factors, toxicities_bp = _tilt(move_bp, shares, stds * sd_bp + toxicity_bp, threshold)
        (mixed,) = _mixed(factors, toxicities_bp, np.array([toxicity_bp]))
        ours = np.append(0, np.cumsum(mixed * shares))[below]
        short_bp = max(toxicity_bp - float(toxicities_bp[-1]), 0.0)  # ranks before the area
        return short_bp, float(np.trapezoid(np.abs(ours - wanted), marks_bp))

    return min(product(_TRIED_CLIPS, _TRIED_THRESHOLDS), key=gap)
