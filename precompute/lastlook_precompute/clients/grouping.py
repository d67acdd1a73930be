"""Finding tiers: groups of clients whose requests meet the same price moves.

A client is a point with one coordinate for each step of the price's path: the mark, and then the
move from each horizon to the next. Each coordinate has its own sampling variance, so a small
client's point says little. A mixture of centres is fitted to the points by EM, with as many
centres as AIC supports, and centres that do not clearly differ are then merged.

Steps are used because their noise is independent, and because a move that is over in seconds stands
out far better there than in the whole horizon's noise.
"""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp, softmax

from lastlook.config.tiers import MAX_TIERS
from lastlook.tables.table import Floats
from lastlook_precompute.evidence.intervals import Z_95, GroupMeans

MIN_TIER_REQUESTS = 50  # fewer are too few to calibrate
_CLEAR_ERRORS = 3  # two tiers must differ by so many standard errors,
_CLEAR_SHARE = 0.25  # and by this share of the larger one's mark or mark-out
_LEAST_VARIANCE = 1e-8  # bp², for a step in which the mid never moved
_CANDIDATES = 200
_MAX_EM_STEPS = 200


class ClientPoints:
    """Each client's mean steps, and how well they are known. Arrays are by (client, step)."""

    def __init__(self, steps: GroupMeans) -> None:
        requests, mean, sd = (
            np.nan_to_num(x.T) for x in (steps.requests, steps.estimate, steps.sd)
        )
        share = requests / np.maximum(requests.sum(axis=0), 1)
        # Measured about the desk's mean, so that one rare jump cannot make a small client a tier.
        own = sd**2 + (mean - (share * mean).sum(axis=0)) ** 2
        single = np.maximum(own, (share * own).sum(axis=0) + _LEAST_VARIANCE)
        in_blocks = np.nan_to_num((steps.high - steps.estimate).T / Z_95, posinf=1e9) ** 2
        variance = np.clip(in_blocks, single / np.maximum(requests, 1), single)
        self.mean, self.precision = mean, (requests > 0) / variance

    def log_likelihoods(self, centres: Floats) -> Floats:
        """By (client, centre), less a constant for each client."""
        return (self.precision * self.mean) @ centres.T - self.precision @ (centres**2).T / 2

    def mixtures(self) -> Iterator[tuple[float, Floats]]:
        """For one centre, then two, and so on: the AIC, and each client's chance of each centre."""
        clients, steps = self.mean.shape
        chances = np.ones((clients, 1))
        for centres in range(1, MAX_TIERS + 1):
            joint = self._fit(chances)
            each = logsumexp(joint, axis=1)
            yield 2 * centres * (steps + 1) - 2 * each.sum(), softmax(joint, axis=1)
            chances = softmax(np.column_stack([joint, self._best_new_centre(each)]), axis=1)

    def _fit(self, chances: Floats) -> Floats:
        """By EM from these chances. Gives the log of each centre's weight times its likelihood."""
        before = -np.inf
        for _ in range(_MAX_EM_STEPS):
            centres = chances.T @ (self.precision * self.mean) / (chances.T @ self.precision + 1e-9)
            joint = self.log_likelihoods(centres) + np.log(chances.mean(axis=0) + 1e-300)
            each = logsumexp(joint, axis=1, keepdims=True)
            if each.sum() < before + 0.01:
                break
            chances, before = np.exp(joint - each), each.sum()
        return np.asarray(joint)

    def _best_new_centre(self, fitted: Floats) -> Floats:
        """Try a centre at each of the worst fitted clients, and keep the one that helps most."""
        misfit = (self.precision * self.mean**2).sum(axis=1) / 2 - fitted
        worst = np.argsort(-misfit, kind="stable")[:_CANDIDATES]
        trials = self.log_likelihoods(self.mean[worst]) + np.log(0.1)
        gains = np.logaddexp(trials, fitted[:, None]).sum(axis=0)
        return np.asarray(trials[:, gains.argmax()])

    def chances(self, tiers: int | None) -> Floats:
        """Each client's chance of each centre: `tiers` centres, or as many as AIC supports."""
        mixtures = self.mixtures()
        best, chances = next(mixtures)
        while chances.shape[1] < (tiers or MAX_TIERS):
            aic, finer = next(mixtures)
            if tiers is None and aic >= best:
                break
            best, chances = aic, finer
        return chances


def fill_empty_tiers(chances: Floats) -> NDArray[np.intp]:
    """Each client's most probable tier. A tier that nobody has takes its most probable client."""
    tier = chances.argmax(axis=1)
    for empty in np.setdiff1d(np.arange(chances.shape[1]), tier):
        can_leave = np.bincount(tier)[tier] > 1
        tier[np.where(can_leave, chances[:, empty], -1).argmax()] = empty
    return np.asarray(tier)


class _Candidate(NamedTuple):
    """Some centres as one tier, with its mean mark and mark-out."""

    centres: list[int]
    requests: float
    mean: Floats
    variance: Floats

    def joined(self, other: "_Candidate") -> "_Candidate":
        requests = self.requests + other.requests
        own = self.requests / requests if requests else 1.0
        mean = own * self.mean + (1 - own) * other.mean
        variance = own**2 * self.variance + (1 - own) ** 2 * other.variance
        return _Candidate(self.centres + other.centres, requests, mean, variance)

    def differs(self, other: "_Candidate", least_bp: float) -> bool:
        noise = _CLEAR_ERRORS * np.sqrt(self.variance + other.variance)
        share = _CLEAR_SHARE * np.maximum(abs(self.mean), abs(other.mean))
        gap = abs(self.mean - other.mean)
        # A small but clear gap in the mark also vouches for a large but noisy one in the mark-out.
        is_clear, is_large = (gap > noise).any(), (gap > np.maximum(share, least_bp)).any()
        return (
            bool(is_clear and is_large) and min(self.requests, other.requests) >= MIN_TIER_REQUESTS
        )


def merge_alike(ends: GroupMeans, least_bp: float) -> list[list[int]]:
    """Join the centres whose marks and mark-outs differ too little to be priced apart.

    The mixture takes clients to be independent. The errors in `ends`, which is by (mark or
    mark-out, centre), also allow for clients who trade together.
    """
    mean = np.nan_to_num(ends.estimate.T)
    variance = np.nan_to_num((ends.high - ends.estimate).T / Z_95, posinf=1e3) ** 2
    tiers = [_Candidate([n], ends.requests[-1, n], mean[n], variance[n]) for n in range(len(mean))]
    while alike := [(a, b) for a, b in combinations(tiers, 2) if not a.differs(b, least_bp)]:
        a, b = min(alike, key=lambda pair: float(abs(pair[0].mean - pair[1].mean).sum()))
        tiers = [tier for tier in tiers if tier is not a and tier is not b] + [a.joined(b)]
    return [tier.centres for tier in tiers]
