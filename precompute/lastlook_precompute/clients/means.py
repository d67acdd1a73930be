"""Means over requests, with intervals that allow for requests that share a price move.

Two requests a second apart meet almost the same move over the next minute, so they are not two
independent observations. Requests are therefore summed over blocks of time that are much longer
than the horizon, and only the blocks count as independent.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtrit

from lastlook.tables.table import Floats

HORIZONS_PER_BLOCK = 10  # leaves out at most 3% of the variance, where blocks meet
_CHUNK_REQUESTS = 200_000

Groups = NDArray[np.integer[Any]]  # a small whole number for each request


class Mean(NamedTuple):
    """A mean with its 95% interval, which is infinite if one block holds all the requests."""

    value: float
    stderr: float
    low: float
    high: float
    requests: int

    def is_clearly_not_zero(self) -> bool:
        """Whether zero is outside even the 99.7% interval, which is half as wide again."""
        return abs(self.value) > 1.5 * (self.high - self.value)


class GroupMeans(NamedTuple):
    """The fields of `Mean` as arrays by (measure, group), with the scatter of single requests."""

    value: Floats
    stderr: Floats
    low: Floats
    high: Floats
    requests: Floats
    sd: Floats

    def at(self, measure: int, group: int) -> Mean:
        value, stderr, low, high, requests, _ = (float(each[measure, group]) for each in self)
        return Mean(value, stderr, low, high, int(requests))


def mean_of(values: Floats, time_ns: NDArray[np.int64], horizon_s: float) -> Mean:
    """The mean of one value for each request, in any order. NaN leaves a request out."""
    order = np.argsort(time_ns, kind="stable")
    one_group = np.zeros(len(order), np.intp)
    return group_means(values[None, order], one_group, 1, time_ns[order], horizon_s).at(0, 0)


def difference_of(
    values: Floats,
    time_ns: NDArray[np.int64],
    horizon_s: float,
    first: NDArray[np.bool_],
    second: NDArray[np.bool_],
) -> Mean:
    """The mean over the `first` requests less the mean over the `second`."""
    first, second = first & ~np.isnan(values), second & ~np.isnan(values)
    if not first.any() or not second.any():
        return Mean(np.nan, np.inf, -np.inf, np.inf, 0)
    # Each request's pull on the difference, scaled so that their mean is the difference.
    either = first | second
    pulls = np.full(len(values), values[first].mean() - values[second].mean())
    for sign, rows in ((1, first), (-1, second)):
        pulls[rows] += sign * (values[rows] - values[rows].mean()) * either.sum() / rows.sum()
    return mean_of(pulls[either], time_ns[either], horizon_s)


def group_means(
    measures: NDArray[np.floating[Any]],
    group: Groups,
    groups: int,
    time_ns: NDArray[np.int64],
    horizon_s: float,
) -> GroupMeans:
    """Each group's mean of each row of `measures`, whose columns are requests in order of time.

    With nᵦ requests that sum to sᵦ in block b, the mean m has the variance
    Σ(sᵦ − m·nᵦ)² / (Σnᵦ)² · B / (B − 1), where B = (Σnᵦ)² / Σnᵦ² is the effective number of blocks.
    """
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


def _whole_blocks(time_ns: NDArray[np.int64], block_ns: int) -> Iterator[slice]:
    """Stretches of requests that split no block. Working on one at a time bounds the memory."""
    starts = np.searchsorted(time_ns, time_ns[::_CHUNK_REQUESTS] // block_ns * block_ns)
    for start, end in pairwise([*np.unique(starts), len(time_ns)]):
        yield slice(start, end)
