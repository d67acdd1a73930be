"""What a portfolio's tables really earn, with the limits and the lumps that their method ignores.

Under the tables, with each score at its mean, the exposure y is a Markov chain. The value is the
long-run mean of

    Σ over trades that fit the limits of [cash a day + rate·ΔV] − ½γ·y′Σy

for any V, since V's changes average zero. With a multiple of the method's own V = −y′Ay, this is
nearly the same in every state. So short paths give it far more closely than simulated profits do.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from lastlook.config.model import MINUTES_PER_DAY
from lastlook.config.portfolio import PortfolioConfig, currencies_of
from lastlook.tables.table import Floats, Table
from lastlook_precompute.solver.model.desk import DeskModel
from lastlook_precompute.solver.model.hamiltonian import outcome_under
from lastlook_precompute.solver.model.search import Controls

_NODES_A_SIDE = 256  # of priced inventory, closest near zero. The nearest one is read
_PATHS, _DRAWS = 256, 5000
_STEPS_A_SAMPLE = 7  # odd, since some chains alternate between odd and even inventories
_SAMPLES_A_ROUND = 8
_FEWEST_ROUNDS, _MOST_ROUNDS = 3, 60
_WARMUP_SHARE = 1 / 3
_PRECISION = 2e-4  # the standard error aimed at, as a share of the value


class Trades(NamedTuple):
    """One pair's fills and hedges, in its base currency. Each is a move that buys, or sells."""

    bought: Floats  # millions, by move
    per_day: Floats  # by (node, move)
    cash: Floats  # bp·M a day, likewise


def estimate_value(
    config: PortfolioConfig, tables: Sequence[Table], curvature: Floats, spread: Floats
) -> float:
    """In bp·M of the home currency a day. The seeded paths start with the covariance `spread`."""
    chain, random = ExposureChain(config, tables, curvature), np.random.default_rng(0)
    exposure, samples = chain.start(spread, random), []
    for rounds in range(1, _MOST_ROUNDS + 1):
        for _ in range(_SAMPLES_A_ROUND):
            for _ in range(_STEPS_A_SAMPLE):
                exposure = chain.step(exposure, random)
            samples.append(chain.until_next_trade(exposure))
        days, earned, drift = np.sum(samples[int(_WARMUP_SHARE * len(samples)) :], axis=0)
        # The best multiple of V is the one that leaves the paths closest together.
        noise, drift_noise = (each - days * each.sum() / days.sum() for each in (earned, drift))
        earned -= drift * (noise @ drift_noise) / (drift_noise @ drift_noise + 1e-300)
        value = float(earned.sum() / days.sum())
        stderr = float(np.linalg.norm(earned - value * days) / days.sum())
        if rounds >= _FEWEST_ROUNDS and stderr < _PRECISION * abs(value):
            break
    return value - sum(map(_score_penalty, tables, chain.rates))


class ExposureChain:
    """Exposures are by (path, currency) in millions of the home currency, which comes last."""

    def __init__(self, config: PortfolioConfig, tables: Sequence[Table], curvature: Floats) -> None:
        codes = [*config.currencies, config.home]
        sides = [currencies_of(table.config.name) for table in tables]
        self._base, self._quote = np.transpose([[*map(codes.index, own)] for own in sides])
        self.rates = np.array([config.rate(base) for base, _ in sides])
        self._legs = np.eye(len(codes))[self._base] - np.eye(len(codes))[self._quote]
        self._limit = np.array([*(c.limit * c.rate for c in config.currencies.values()), np.inf])
        self._curvature, self._covariance = (
            np.pad(m, (0, 1)) for m in (curvature, config.covariance)
        )
        self._risk_aversion = config.risk_aversion
        self._own_curvature = np.sum(self._legs @ self._curvature * self._legs, axis=1)
        # From an exposure to each pair's priced inventory, in its smallest sizes.
        smallest = np.array([table.size[0] for table in tables])
        self._pricing = (
            self._curvature @ self._legs.T / (self._own_curvature * self.rates * smallest)
        )
        reach = np.arcsinh([table.inventory[-1] for table in tables] / smallest)
        self._node_gap = reach / _NODES_A_SIDE
        places = np.arange(-_NODES_A_SIDE, _NODES_A_SIDE + 1)
        priced = smallest[:, None] * np.sinh(self._node_gap[:, None] * places)
        count = max(table.size.size for table in tables)
        each = [_trades(*own, count) for own in zip(tables, priced, strict=True)]
        bought, per_day, cash = map(np.array, zip(*each, strict=True))
        self._moves = bought * self.rates[:, None]  # by (pair, move)
        self._per_day = np.concatenate(per_day)  # by (each pair's nodes in turn, move)
        self._cash = np.concatenate(cash * self.rates[:, None, None])
        self._events_per_day = self._per_day.sum(axis=1)
        self._flat_rows = np.arange(len(tables)) * places.size + _NODES_A_SIDE
        self._is_hedge = np.arange(2 * count + 2) >= 2 * count
        # A hedge moves its pair's mid, and the other mids move with it as their covariance implies.
        impact_bp = [
            t.config.hedging.permanent_impact_bp if t.config.hedging else 0 for t in tables
        ]
        with_pair = self._covariance @ self._legs.T
        self._marking = with_pair * impact_bp / (np.diag(self._legs @ with_pair) * self.rates)

    def start(self, spread: Floats, random: np.random.Generator) -> Floats:
        """Normal exposures that are within the limits, in whole trades. Any still lacking are 0."""
        trades, flat = self._moves[:, :1] * self._legs, np.zeros((_PATHS, self._limit.size))
        drawn = random.multivariate_normal(flat[0, 1:], spread, _DRAWS, check_valid="ignore")
        near = np.rint(drawn @ np.linalg.pinv(trades[:, :-1])) @ trades
        return np.vstack([near[(np.abs(near) <= self._limit).all(axis=1)], flat])[:_PATHS]

    def step(self, exposure: Floats, random: np.random.Generator) -> Floats:
        """After each path's next trade, which is dropped if it does not fit."""
        rows, paths = self._rows(exposure), np.arange(len(exposure))
        pair = _draw(self._events_per_day.take(rows), random)
        move = _draw(self._per_day.take(rows[paths, pair], axis=0), random)
        after = exposure + self._moves[pair, move, None] * self._legs[pair]
        fits = (np.abs(after) <= self._most(exposure)).all(axis=1) | self._is_hedge[move]
        return np.where(fits[:, None], after, exposure)

    def until_next_trade(self, exposure: Floats) -> Floats:
        """By path, the means until then of: the days, the objective earned, and the change in V."""
        rows, moves, most = self._rows(exposure), self._moves, self._most(exposure)
        up, down = most - exposure, most + exposure
        may_buy = np.minimum(up[:, self._base], down[:, self._quote])[..., None]
        may_sell = np.minimum(down[:, self._base], up[:, self._quote])[..., None]
        fits = ((moves <= may_buy) & (-moves <= may_sell)) | self._is_hedge
        slope = -2 * exposure @ self._curvature @ self._legs.T
        change = moves * slope[..., None] - moves**2 * self._own_curvature[:, None]
        fills = self._per_day.take(rows, axis=0) * fits
        marked = (fills[..., -2:] * moves[:, -2:]).sum(axis=2) * (exposure @ self._marking)
        risk = self._risk_aversion / 2 * np.sum(exposure @ self._covariance * exposure, axis=1)
        earned = np.einsum("pij,pij->p", self._cash.take(rows, axis=0), fits) + marked.sum(axis=1)
        a_day = [np.ones_like(risk), earned - risk, np.einsum("pij,pij->p", fills, change)]
        return np.asarray(a_day / self._events_per_day.take(rows).sum(axis=1))

    def _most(self, exposure: Floats) -> Floats:
        """A hedge can pass a limit, and no trade may then go further."""
        return np.asarray(np.maximum(np.abs(exposure), self._limit) * (1 + 1e-9))

    def _rows(self, exposure: Floats) -> NDArray[np.intp]:
        place = np.rint(np.arcsinh(exposure @ self._pricing) / self._node_gap).astype(np.intp)
        return np.asarray(self._flat_rows + np.clip(place, -_NODES_A_SIDE, _NODES_A_SIDE))


def _draw(weights: Floats, random: np.random.Generator) -> NDArray[np.intp]:
    """A column for each row, in proportion to its weights."""
    sums = weights.cumsum(axis=1)
    return np.asarray((sums >= random.random((len(sums), 1)) * sums[:, -1:]).argmax(axis=1))


def _trades(table: Table, priced: Floats, count: int) -> Trades:
    """Each size's bid and ask, padded with empty moves to `count` sizes. The hedges come last."""
    config, layer = table.config, table.summaries.index(table.summary)
    fills, cash = np.zeros((2, count + 1, 2, priced.size))
    sizes = np.zeros(count + 1)
    sizes[own := slice(table.size.size)] = table.size

    def read(values: Floats, score: float, scores: Floats) -> Floats:
        lines = scipy.interpolate.make_interp_spline
        at_score = lines(scores, values[..., layer], 1, axis=3)([score])
        return np.asarray(lines(table.inventory, at_score, 1, axis=2)(priced))

    for tier in table.by_tier.values():
        desk, score = DeskModel.of(tier.config), _mean_score(tier)
        offset = read(tier.offset_bp, score, tier.score)
        tolerance = read(tier.tolerance_bp, score, tier.score) if desk.rejects else offset + np.inf
        accept, surplus, _ = outcome_under(desk, Controls(offset, tolerance, offset))
        requests = np.exp(desk.clients.log_rate(offset)) * desk.flow(np.array(score))
        penalty = tier.config.reputation.reject_penalty * (1 - accept)
        fills[own] += (requests * accept)[..., 0]
        cash[own] += (requests * (desk.clients.size * surplus - penalty))[..., 0]
    if (rates := table.hedge_millions_per_minute) is not None and (terms := config.hedging):
        sizes[-1] = config.hedge_lot
        buying = np.interp(priced, table.inventory, rates[:, layer])
        speeds = np.maximum([buying, -buying], 0) * (np.abs(priced) > config.inventory_step / 2)
        fills[-1] = MINUTES_PER_DAY * speeds / sizes[-1]
        cash[-1] = -MINUTES_PER_DAY * speeds * (terms.cost_bp + terms.temporary_impact_bp * speeds)
    return Trades(
        np.outer(sizes, (1, -1)).ravel(), *(a.reshape(-1, priced.size).T for a in (fills, cash))
    )


def _mean_score(tier: Table) -> float:
    """A score that does not decay averages the reject rate."""
    summary = tier.summary.only_tier
    return summary.stationary_score if tier.config.reputation.half_life_s else summary.reject_rate


def _score_penalty(table: Table, rate: float) -> float:
    tiers = table.by_tier.values()
    return rate * sum(tier.config.reputation.score_penalty * _mean_score(tier) for tier in tiers)
