"""Estimates with 95% intervals that stay honest when neighbouring observations are alike.

Real flow comes in bursts and busy days, which `standard_error` allows for. And two requests a
second apart meet almost the same move over the next minute, which `group_means` allows for.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from lastlook.tables.table import Floats
from lastlook_precompute.logs import Mask, Times

Z_95 = 1.96
BATCHES = 40
HORIZONS_PER_BLOCK = 10  # leaves out at most 3% of the variance, where blocks meet
_CHANCE_RATIO = 1.25  # independent observations exceed this one time in seven
_CHUNK_REQUESTS = 200_000

Groups = NDArray[np.integer[Any]]  # a small whole number for each request


@dataclass(frozen=True)
class Interval:
    """A best fit, its standard error, and its 95% confidence interval."""

    estimate: float
    stderr: float
    low: float
    high: float

    @classmethod
    def normal(cls, estimate: float, stderr: float) -> Self:
        return cls(estimate, stderr, estimate - Z_95 * stderr, estimate + Z_95 * stderr)

    @classmethod
    def lognormal(cls, log_estimate: float, log_stderr: float) -> Self:
        logs = cls.normal(log_estimate, log_stderr)
        low, estimate, high = (math.exp(min(x, 100)) for x in (logs.low, log_estimate, logs.high))
        return cls(estimate, estimate * log_stderr, low, high)

    @classmethod
    def of_mean(cls, values: Floats) -> Self:
        """For values in order of time that do not overlap, as mark-outs do."""
        mean = float(values.mean())
        return cls.normal(mean, standard_error((values - mean) / len(values)))

    def is_narrow(self, or_within: float = 0.0) -> bool:
        """Whether it pins the value to within half of itself, or to within `or_within`."""
        return (self.high - self.low) / 2 <= max(self.estimate / 2, or_within)

    def is_clearly_negative(self) -> bool:
        """Stricter than the 95% interval, which is below a true zero one time in forty."""
        return self.estimate < -3 * self.stderr

    def is_clearly_not_zero(self) -> bool:
        """Whether zero is outside even the 99.7% interval, which is half as wide again."""
        return abs(self.estimate) > 1.5 * (self.high - self.estimate)


def standard_error(influence: Floats) -> float:
    """The error of an estimate from each observation's pull on it, given in order of time.

    Observations count as independent unless whole batches scatter clearly more. That scatter is
    noisy, so always taking the larger would make every interval too wide.
    """
    batches = min(BATCHES, len(influence))
    if batches < 2:
        return np.inf
    sums = np.add.reduceat(influence, np.arange(batches) * len(influence) // batches)
    batched = float(sums @ sums) * batches / (batches - 1)
    independent = float(influence @ influence)
    return math.sqrt(batched if batched > _CHANCE_RATIO * independent else independent)


class GroupMeans(NamedTuple):
    """The fields of `Interval` by (measure, group), with the count and scatter of the requests."""

    estimate: Floats
    stderr: Floats  # infinite if one block holds all the requests
    low: Floats
    high: Floats
    requests: Floats
    sd: Floats


def mean_of(values: Floats, time_ns: Times, horizon_s: float) -> Interval:
    """`group_means` for one measure and one group."""
    means = group_means(values[None], np.zeros(len(values), np.intp), 1, time_ns, horizon_s)
    return Interval(*(field.item() for field in means[:4]))


def difference_of(
    values: Floats, time_ns: Times, horizon_s: float, first: Mask, second: Mask
) -> Interval:
    """The mean over the `first` requests less the mean over the `second`."""
    first, second = first & ~np.isnan(values), second & ~np.isnan(values)
    if not first.any() or not second.any():
        return Interval.normal(np.nan, np.inf)
    # Each request's pull on the difference, scaled so that their mean is the difference.
    either = first | second
    pulls = np.full(len(values), values[first].mean() - values[second].mean())
    for sign, rows in ((1, first), (-1, second)):
        pulls[rows] += sign * (values[rows] - values[rows].mean()) * either.sum() / rows.sum()
    return mean_of(pulls[either], time_ns[either], horizon_s)


def group_means(
    measures: NDArray[Any], group: Groups, groups: int, time_ns: Times, horizon_s: float
) -> GroupMeans:
    """Each group's mean of each row of `measures`, whose columns are requests in order of time.

    NaN leaves a request out. Only blocks of time much longer than the horizon count as independent.
    With nᵦ requests that sum to sᵦ in block b, the mean m has the variance
    Σ(sᵦ − m·nᵦ)² / (Σnᵦ)² · B / (B − 1), where B = (Σnᵦ)² / Σnᵦ² is the effective number of blocks.
    """
    from scipy.special import stdtrit  # it loads slowly, and a volatility needs none

    block_ns = max(round(HORIZONS_PER_BLOCK * horizon_s * 1e9), 1)
    totals = np.zeros((6, len(measures), groups))
    for rows in _whole_blocks(time_ns, block_ns):
        block = time_ns[rows] // block_ns
        cell, owner = _cells(block - block[0], group[rows], groups)
        for measure, values in enumerate(measures[:, rows].astype(float)):
            seen = ~np.isnan(values)
            values[~seen] = 0
            count, summed, squared = (np.bincount(cell, each) for each in (seen, values, values**2))
            by_cell = (count, summed, squared, count**2, count * summed, summed**2)
            totals[:, measure] += [np.bincount(owner, terms, groups) for terms in by_cell]
    n, s, squares, nn, ns, ss = totals  # such as Σnᵦ·sᵦ for `ns`
    with np.errstate(divide="ignore", invalid="ignore"):
        mean, blocks = s / n, n**2 / nn
        variance = np.maximum(ss - 2 * mean * ns + mean**2 * nn, 0) / n**2 * blocks / (blocks - 1)
        sd = np.sqrt(np.maximum(squares / n - mean**2, 0))
    stderr = np.sqrt(np.where(blocks > 1, variance, np.inf))
    half_width = stdtrit(np.fmax(blocks - 1, 1), 0.975) * stderr
    return GroupMeans(mean, stderr, mean - half_width, mean + half_width, n, sd)


def _cells(block: NDArray[np.int64], group: Groups, groups: int) -> tuple[Groups, Groups]:
    """Number the pairs of a block and a group. Gives each request's pair, and each pair's group."""
    pair = block * groups + group
    if (last := pair.max()) < len(pair):  # so few that the empty ones cost less than a sort
        return pair, np.arange(last + 1) % groups
    pairs, cell = np.unique(pair, return_inverse=True)
    return cell, pairs % groups


def _whole_blocks(time_ns: Times, block_ns: int) -> Iterator[slice]:
    """Stretches of requests that split no block. Working on one at a time bounds the memory."""
    starts = np.searchsorted(time_ns, time_ns[::_CHUNK_REQUESTS] // block_ns * block_ns)
    for start, end in pairwise([*np.unique(starts), len(time_ns)]):
        yield slice(start, end)
