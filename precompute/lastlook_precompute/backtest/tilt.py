"""When simulated clients ask: more often while their quote is stale in their favour."""

from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from lastlook.config.sections import Marks
from lastlook.tables.table import Floats
from lastlook_precompute.backtest.tape import Tape
from lastlook_precompute.logs import SECOND_NS, Times
from lastlook_precompute.simulate.clients import Indices

CLIP_STDS = 4
MARKOUT_NS = 60 * SECOND_NS  # the horizon at which `calibrate` measures a mark-out by default
_HALF_BINS = 200  # clipped moves are put in so many bins on each side of zero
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
        tape: Tape,
        latency_ns: int,
        sign: float,
        toxicity_bp: float,
        span_bp: Floats,
        law: AverageMarks | None = None,
    ) -> None:
        """`span_bp` is the least and most toxicity that `share` will be asked for."""
        self._sign = sign
        # Y is constant between these edges.
        edges = np.sort(np.concatenate([tape.time_ns, tape.time_ns + latency_ns]), kind="stable")
        self._edges_ns = np.minimum(edges, tape.end_ns)
        start = self._edges_ns[:-1]
        lasts_ns = np.diff(self._edges_ns) * (tape.open_for_ns(start) >= latency_ns)
        now, stale = tape.tick_at(start), tape.tick_at(start - latency_ns)
        move_bp = sign * (tape.level_bp[now] - tape.level_bp[stale])

        time_share = lasts_ns / lasts_ns.sum()
        sd_bp = float(np.sqrt(np.sum(time_share * move_bp**2))) + 1e-12
        stds, threshold = _fit_shape(move_bp, time_share, sd_bp, law) if law else (CLIP_STDS, 0.0)
        clip_bp = stds * sd_bp + toxicity_bp + 1e-9
        clipped = np.clip(move_bp / clip_bp, -1, 1)
        self._bins = np.rint((clipped + 1) * _HALF_BINS).astype(np.int16)
        grid = np.linspace(-1, 1, 2 * _HALF_BINS + 1)
        shares, moves_bp = _histogram(self._bins, time_share, move_bp, grid.size)
        factors, toxicities_bp = _tilt(grid, threshold, shares, moves_bp)
        self.most_toxicity_bp = float(toxicities_bp[-1])

        # A mix of two tilts has the mix of their toxicities, so interpolation is exact.
        self._toxicities_bp = np.unique(np.clip(toxicities_bp, *span_bp))
        self.varies = self._toxicities_bp.size > 1  # if not, `share` is always 1
        by_bin = np.array([np.interp(self._toxicities_bp, toxicities_bp, f) for f in factors.T])
        envelope = by_bin.max(axis=1)
        self._shares = by_bin / envelope[:, None]
        self._exposure_days = np.append(0, np.cumsum(tape.days * time_share * envelope[self._bins]))

    def draw(
        self, per_day: float, span_ns: tuple[int, int], random: np.random.Generator
    ) -> tuple[Times, Indices]:
        """Poisson times at `per_day` times the largest factor, and the bin of each one's move."""
        low, high = self.exposure_until(np.array(span_ns))
        exposure = random.uniform(low, high, random.poisson(per_day * (high - low)))
        exposure.sort()  # which makes every later search faster
        piece = np.searchsorted(self._exposure_days[:-1], exposure, side="right") - 1
        before, after = self._exposure_days[piece], self._exposure_days[piece + 1]
        start, end = self._edges_ns[piece], self._edges_ns[piece + 1]
        into_ns = ((exposure - before) / (after - before) * (end - start)).astype(np.int64)
        return start + into_ns, self._bins[piece].astype(np.intp)

    def share(self, move_bin: int, toxicity_bp: Floats | float) -> float:
        """The factor at this toxicity, as a share of the largest factor."""
        return float(np.interp(toxicity_bp, self._toxicities_bp, self._shares[move_bin]))

    def markout_bp(self, tape: Tape, toxicity_bp: float) -> float:
        """The mark-out that the tape itself gives these clients, as when jumps tend to continue."""
        shares = np.array([self.share(each, toxicity_bp) for each in range(len(self._shares))])
        middle_ns = (self._edges_ns[:-1] + self._edges_ns[1:]) // 2
        now_bp, later_bp = (tape.level_bp[tape.tick_at(middle_ns + ns)] for ns in (0, MARKOUT_NS))
        weights = np.diff(self._exposure_days) * shares[self._bins]
        return self._sign * float(np.average(now_bp - later_bp, weights=weights))

    def exposure_until(self, times_ns: Times) -> Floats:
        """The integral in days of the largest factor, up to each of the sorted `times_ns`."""
        first, last = np.searchsorted(self._edges_ns, times_ns[[0, -1]])
        near = slice(max(first - 1, 0), last + 1)
        return np.asarray(np.interp(times_ns, self._edges_ns[near], self._exposure_days[near]))


def _histogram(
    bins: NDArray[np.int16], time_share: Floats, move_bp: Floats, count: int = 0
) -> tuple[Floats, Floats]:
    """Each bin's share of the time, and its part of the mean move."""
    shares, moves_bp = (
        np.bincount(bins, each, count) for each in (time_share, time_share * move_bp)
    )
    return shares.astype(float), moves_bp.astype(float)


def _tilt(
    clipped: Floats, threshold: float, shares: Floats, moves_bp: Floats
) -> tuple[Floats, Floats]:
    """For each of `_TILTS`, the factor on each bin and the toxicity that it gives."""
    felt = np.minimum(clipped + threshold, 0) / (1 - threshold) if threshold else clipped
    factors = np.exp(-np.outer(_TILTS, felt))
    factors /= (factors @ shares)[:, None]
    return factors, np.maximum.accumulate(-factors @ moves_bp)


def _fit_shape(
    move_bp: Floats, time_share: Floats, sd_bp: float, law: AverageMarks
) -> tuple[float, float]:
    """The clip and threshold that bring our clients' adverse tail closest to the law's."""
    bins = np.rint(50 * np.arcsinh(move_bp / sd_bp)).astype(np.int16)
    shares, moves_bp = _histogram(bins - bins.min(), time_share, move_bp)
    shares, moves_bp = shares[shares > 0], moves_bp[shares > 0]
    centres_bp = moves_bp / shares
    marks_bp = -np.geomspace(max(-centres_bp[0], sd_bp), sd_bp / 10, 200)
    below, wanted = np.searchsorted(centres_bp, marks_bp), law.below(marks_bp)

    def gap(shape: tuple[float, float]) -> tuple[float, float]:
        stds, threshold = shape
        clipped = np.clip(centres_bp / (stds * sd_bp + law.toxicity_bp), -1, 1)
        factors, toxicities_bp = _tilt(clipped, threshold, shares, moves_bp)
        place = np.interp(law.toxicity_bp, toxicities_bp, np.arange(_TILTS.size))
        mixed = np.maximum(1 - np.abs(np.arange(_TILTS.size) - place), 0) @ factors
        ours = np.append(0, np.cumsum(mixed * shares))[below]
        short_bp = max(law.toxicity_bp - float(toxicities_bp[-1]), 0.0)  # ranks before the area
        return short_bp, float(np.trapezoid(np.abs(ours - wanted), marks_bp))

    return min(product(_TRIED_CLIPS, _TRIED_THRESHOLDS), key=gap)
