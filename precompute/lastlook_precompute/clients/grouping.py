"""Finding tiers: groups of clients whose requests meet the same moves, and who bear the same price.

A client is a point with one coordinate for each step of the price's path: the mark, and then the
move from each horizon to the next. Each coordinate has its own sampling variance, so a small
client's point says little. One more coordinate is the price that it bears. A mixture of centres is
fitted to the points by EM, with as many centres as AIC supports, and centres that do not clearly
differ are then merged.

Steps are used because their noise is independent, and because a move that is over in seconds stands
out far better there than in the whole horizon's noise.

A client's *home* is its tier so far. Each home starts with a centre of its own.

Two centres stay apart if each has 50 requests, and they differ by three standard errors and by
enough to price: in harm, by a quarter and by a tenth of the usual offset (0.01 to 0.05 bp); or in
price, by 15%. A client's probability allows for kinds that short logs have not yet shown.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d
from scipy.special import logsumexp, softmax

from lastlook.config.tiers import MAX_TIERS
from lastlook.tables.table import Floats
from lastlook_precompute.clients.sensitivity import LOG_PRICES
from lastlook_precompute.evidence.intervals import Z_95, GroupMeans, Groups

MIN_TIER_REQUESTS = 50  # fewer are too few to calibrate
PRICE_GAP = 0.15  # of the log. Pricing a smaller difference gains under 1%
_CLEAR_ERRORS = 3  # two tiers must differ by so many standard errors,
_CLEAR_SHARE = 0.25  # and by this share of the larger one's mark or mark-out
_UNSEEN_ODDS = 0.12  # that a client is of a kind that the logs have not yet shown
_UNSEEN_GAPS = 6  # such a kind's usual distance, in the least differences that are worth pricing
_LEAST_VARIANCE = 1e-8  # bp², for a step in which the mid never moved
_CANDIDATES = 200
_MAX_EM_STEPS = 200


class Centres(NamedTuple):
    """Arrays by (client, centre), and then by centre."""

    log_likelihood: Floats
    log_weight: Floats  # the centre's share of the client's home
    steps_bp: Floats
    price: Groups  # a place in LOG_PRICES

    @property
    def joint(self) -> Floats:
        return self.log_likelihood + self.log_weight

    @property
    def chances(self) -> Floats:
        return softmax(self.joint, axis=1)


class ClientPoints:
    """Each client's mean steps, and how well they are known. Arrays are by (client, step)."""

    def __init__(self, steps: GroupMeans, by_price: Floats | None, home: Groups) -> None:
        """`by_price` is from `Sensitivity.log_likelihoods`. A home of −1 is none."""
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
        self.by_price = np.zeros((len(mean), 1)) if by_price is None else by_price
        self._at_home = np.equal.outer(home, np.arange(max(home.max() + 1, 1)))

    def mixture(self, tiers: int | None) -> Centres:
        """With `tiers` centres, or as many as AIC supports. The first are the homes'."""
        best = self._fit(self._at_home + ~self._at_home.any(axis=1, keepdims=True) * 1e-3)
        parameters = self.mean.shape[1] + self._at_home.shape[1] + (self.by_price.shape[1] > 1)
        while len(best.price) < (tiers or MAX_TIERS):
            each = logsumexp(best.joint, axis=1)
            finer = self._fit(softmax(np.c_[best.joint, self._best_new_centre(each)], axis=1))
            if tiers is None and logsumexp(finer.joint, axis=1).sum() - each.sum() <= parameters:
                break
            best = finer
        return best

    def log_prices(self, chances: Floats) -> tuple[Floats, Floats]:
        """The mean and variance of the price that each column's clients bear."""
        belief = softmax(chances.T @ self.by_price + 0 * LOG_PRICES, axis=1)
        return (mean := belief @ LOG_PRICES), belief @ LOG_PRICES**2 - mean**2

    def unseen_odds(self, mixture: Centres, least_bp: float) -> Floats:
        """By client: the odds that it is of a kind that has no centre.

        Short logs hide whole kinds of client, and would otherwise leave no room for doubt.
        """
        centre, early = mixture.joint.argmax(axis=1), np.s_[:, :3]  # later steps are mostly noise
        alike = 1 / np.maximum(self.precision[early], 1e-12) + (least_bp / 2) ** 2
        unlike = alike + (_UNSEEN_GAPS * least_bp) ** 2
        gap = (self.mean - mixture.steps_bp[centre])[early] ** 2
        log_ratios = (np.log(alike / unlike) + gap / alike - gap / unlike) / 2
        if self.by_price.shape[1] > 1:
            near = maximum_filter1d(self.by_price, 3)[np.arange(len(centre)), mixture.price[centre]]
            away = np.abs(np.subtract.outer(LOG_PRICES[mixture.price[centre]], LOG_PRICES))
            is_other = (away > PRICE_GAP) & (away < _UNSEEN_GAPS * PRICE_GAP)
            other = logsumexp(
                self.by_price, axis=1, b=is_other / is_other.sum(axis=1, keepdims=True)
            )
            log_ratios = np.c_[log_ratios, other - near]
        return np.asarray(_UNSEEN_ODDS * np.exp(np.minimum(log_ratios, 30)).mean(axis=1))

    def _log_likelihoods(self, steps_bp: Floats, price: Groups) -> Floats:
        """By (client, centre), less a constant for each client."""
        by_moves = (self.precision * self.mean) @ steps_bp.T - self.precision @ (steps_bp**2).T / 2
        return by_moves + self.by_price[:, price]

    def _fit(self, chances: Floats) -> Centres:
        """By EM from these chances."""
        before = -np.inf
        for _ in range(_MAX_EM_STEPS):
            steps_bp = (
                chances.T @ (self.precision * self.mean) / (chances.T @ self.precision + 1e-9)
            )
            price = (chances.T @ self.by_price).argmax(axis=1)
            # A little of the whole desk's shares lets a client leave its home, or have none.
            members = self._at_home @ (self._at_home.T @ chances) + chances.mean(axis=0) / 2
            log_weight = np.log(members / members.sum(axis=1, keepdims=True) + 1e-300)
            mixture = Centres(self._log_likelihoods(steps_bp, price), log_weight, steps_bp, price)
            each = logsumexp(mixture.joint, axis=1, keepdims=True)
            if each.sum() < before + 0.01:
                break
            chances, before = np.exp(mixture.joint - each), each.sum()
        return mixture

    def _best_new_centre(self, fitted: Floats) -> Floats:
        """Try a centre at each of the worst fitted clients, and keep the one that helps most."""
        misfit = (self.precision * self.mean**2).sum(axis=1) / 2 - fitted
        worst = np.argsort(-misfit, kind="stable")[:_CANDIDATES]
        trials = self._log_likelihoods(
            self.mean[worst], self.by_price[worst].argmax(axis=1)
        ) + np.log(0.1)
        gains = np.logaddexp(trials, fitted[:, None]).sum(axis=0)
        return np.asarray(trials[:, gains.argmax()])


def fill_empty_tiers(chances: Floats) -> Groups:
    """Each client's most probable tier. A tier that nobody has takes its most probable client."""
    tier = chances.argmax(axis=1)
    for empty in np.setdiff1d(np.arange(chances.shape[1]), tier):
        can_leave = np.bincount(tier)[tier] > 1
        tier[np.where(can_leave, chances[:, empty], -1).argmax()] = empty
    return np.asarray(tier)


class _Candidate(NamedTuple):
    """Some centres as one tier, with its mean mark, mark-out and log price."""

    centres: list[int]
    requests: float
    mean: Floats
    variance: Floats

    def joined(self, other: "_Candidate") -> "_Candidate":
        requests = self.requests + other.requests
        own = self.requests / requests if requests else 1.0
        mean = own * self.mean + (1 - own) * other.mean
        variance = own**2 * self.variance + (1 - own) ** 2 * other.variance
        return _Candidate(sorted(self.centres + other.centres), requests, mean, variance)

    def differs(self, other: "_Candidate", least_bp: float) -> bool:
        gap = abs(self.mean - other.mean)
        is_clear = gap > _CLEAR_ERRORS * np.sqrt(self.variance + other.variance)
        share = _CLEAR_SHARE * np.maximum(abs(self.mean), abs(other.mean))
        # A small but clear gap in the mark also vouches for a large but noisy one in the mark-out.
        by_harm = is_clear[:2].any() and (gap > np.maximum(share, least_bp))[:2].any()
        by_price = is_clear[2] and gap[2] > PRICE_GAP
        return bool(by_harm or by_price) and min(self.requests, other.requests) >= MIN_TIER_REQUESTS

    def bears_the_same_price(self, other: "_Candidate") -> bool:
        noise = Z_95 * np.sqrt(self.variance[2] + other.variance[2])
        return bool(abs(self.mean[2] - other.mean[2]) + noise < PRICE_GAP)


def merge_alike(
    ends: GroupMeans,
    log_prices: tuple[Floats, Floats],
    least_bp: float,
    homes: int,
    may_join_homes: bool,
) -> list[list[int]]:
    """Join the centres that differ too little to be priced apart. Homes must be shown to be alike.

    The mixture takes clients to be independent. The errors in `ends`, which is by (mark or
    mark-out, centre), also allow for clients who trade together.
    """
    mean = np.c_[np.nan_to_num(ends.estimate.T), log_prices[0]]
    variance = np.c_[
        np.nan_to_num((ends.high - ends.estimate).T / Z_95, posinf=1e3) ** 2, log_prices[1]
    ]
    tiers = [_Candidate([n], ends.requests[-1, n], mean[n], variance[n]) for n in range(len(mean))]

    def may_join(a: _Candidate, b: _Candidate) -> bool:
        are_homes = max(a.centres[0], b.centres[0]) < homes
        return not a.differs(b, least_bp) and (
            not are_homes or (may_join_homes and a.bears_the_same_price(b))
        )

    scale = np.array([least_bp, least_bp, PRICE_GAP])
    while alike := [pair for pair in combinations(tiers, 2) if may_join(*pair)]:
        a, b = min(alike, key=lambda pair: float(abs(pair[0].mean - pair[1].mean) @ (1 / scale)))
        tiers = [tier for tier in tiers if tier is not a and tier is not b] + [a.joined(b)]
    return sorted(tier.centres for tier in tiers)
