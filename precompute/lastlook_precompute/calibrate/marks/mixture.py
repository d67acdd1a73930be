"""Fits a point mass at zero plus a mixture of normals, whose weights depend on volatility.

    P(bin | σ) = Σₖ wₖ(σ)·[Φ((upper − mₖ) / sₖ) − Φ((lower − mₖ) / sₖ)]

The fit is to a histogram. `Policy.validate` sees a move in whole ticks, because it rounds the quote
both before and after the move. So the bins hold rounded moves, and their edges lie half-way between
ticks. A tolerance is rounded down, so on average it also acts half-way between ticks.

A *row* is one set of weights, which holds at one volatility, as in a config's `[marks]`.

There is a row at 5, 10, 20, 40… bp over the range seen, or one row if volatility varied by less
than a factor of 2. A row with little data follows the trend of its neighbours. If most marks are
zero, every row keeps at least a tenth of its weight on zero, which helps the solver to converge.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, softmax, xlogy

from lastlook.config.sections import MIN_SD_BP
from lastlook.tables.table import Floats

MAX_NORMALS = 5
_MAX_MOVE_BP = 500
_EVEN_BINS = 24  # this many bins on each side of zero are one tick wide; the others are wider
_PLACES_PER_ROW = 4  # the number of volatility bins from one row to the next
_GAIN_PER_NORMAL = 5  # another normal must add this log likelihood, which chance seldom does
_MAX_STEPS = 100
# Standard deviations of the priors on the log weights, as functions of log volatility. The prior
# on their bend makes a row with little data follow the trend of its neighbours. The other two only
# keep a weight finite when no request supports it.
_BEND_SPREAD, _SLOPE_SPREAD, _LEVEL_SPREAD = 0.3, 1.5, 10.0


class Grid:
    """The cells in which requests are counted, by volatility and by move."""

    def __init__(self, tick_bp: float, largest_bp: float, rows: int) -> None:
        self.tick_bp = tick_bp
        self._most_ticks = np.ceil(min(largest_bp, _MAX_MOVE_BP) / tick_bp)
        edges = [0.5]
        while edges[-1] < self._most_ticks + 1:
            edges.append(edges[-1] + 1 + edges[-1] // _EVEN_BINS * 2)
        self.edges_bp: Floats = tick_bp * np.concatenate([-np.array(edges[::-1]), edges])
        self.middles_bp = (self.edges_bp[1:] + self.edges_bp[:-1]) / 2
        self.zero = len(edges) - 1  # the bin of no move
        places = np.arange((rows - 1) * _PLACES_PER_ROW + 1) / _PLACES_PER_ROW
        self.blend: Floats = np.maximum(1 - np.abs(places[:, None] - np.arange(rows)), 0)

    def count(
        self, move_bp: Floats, row: Floats, weight: Floats, group: NDArray[np.intp]
    ) -> Floats:
        """Counts by (group, volatility bin, move bin). `row` is each request's fractional row.

        The mid's position between ticks is random, so a move of 2.3 ticks rounds to 3 ticks with
        probability 0.3, and otherwise to 2.
        """
        shape = int(group.max()) + 1, len(self.blend), len(self.edges_bp) - 1
        first = (group * shape[1] + np.rint(row * _PLACES_PER_ROW).astype(np.intp)) * shape[2]
        ticks = np.clip(move_bp / self.tick_bp, -self._most_ticks, self._most_ticks)
        below, counts = np.floor(ticks), np.zeros(np.prod(shape))
        for whole, share in ((below, 1 - (ticks - below)), (below + 1, ticks - below)):
            bins = np.searchsorted(self.edges_bp, whole * self.tick_bp) - 1
            counts += np.bincount(first + bins, weight * share, len(counts))
        return counts.reshape(shape)


@dataclass(frozen=True)
class Parameters:
    """What the fit adjusts: `Marks` before rounding. The first weight is the point mass's."""

    mean_bp: Floats
    sd_bp: Floats
    log_weight: Floats  # [row, component], up to a constant in each row
    log_likelihood: float = -np.inf  # with the priors

    @property
    def weight(self) -> Floats:
        return np.asarray(softmax(self.log_weight, axis=1))

    def below(self, move_bp: Floats) -> Floats:
        """By (row, move): the probability of a mark below each of these negative moves."""
        standard = (move_bp - self.mean_bp[:, None]) / self.sd_bp[:, None]
        return np.asarray(self.weight[:, 1:] @ ndtr(standard))

    def bin_chances(self, grid: Grid) -> tuple[Floats, Floats]:
        """The probabilities by (component, bin), and the bins' edges as each normal's z-scores."""
        standard = (grid.edges_bp - self.mean_bp[:, None]) / self.sd_bp[:, None]
        chances = np.pad(np.diff(ndtr(standard)), ((1, 0), (0, 0)))
        chances[0, grid.zero] = 1
        return chances + 1e-12, standard  # the floor limits the influence of an outlier


def fit_mixture(counts: Floats, grid: Grid) -> Parameters:
    """Add normals one at a time on the pooled counts, then fit each row's own weights."""
    pooled = counts.sum(axis=0, keepdims=True)
    middles_bp = grid.middles_bp
    moved = pooled[0] * (middles_bp != 0) + 1e-9  # so that there is a deviation to start from
    mean_bp = np.average(middles_bp, weights=moved)
    sd_bp = np.sqrt(np.average((middles_bp - mean_bp) ** 2, weights=moved))
    shares = np.array([[pooled[0, grid.zero], moved.sum()]]) + 0.01
    best = refit(Parameters(np.array([mean_bp]), np.array([sd_bp]), np.log(shares)), pooled, grid)
    while len(best.mean_bp) < MAX_NORMALS:
        starts = [_patch(best, pooled[0], grid)] + [
            _split(best, normal, by_mean=by_mean)
            for normal in range(len(best.mean_bp))
            for by_mean in (False, True)
        ]
        richer = max((refit(s, pooled, grid) for s in starts), key=lambda m: m.log_likelihood)
        if richer.log_likelihood < best.log_likelihood + _GAIN_PER_NORMAL:
            break
        best = richer
    order = np.argsort(best.sd_bp)
    log_weight = np.tile(best.log_weight[:, np.append(0, order + 1)], (grid.blend.shape[1], 1))
    return refit(Parameters(best.mean_bp[order], best.sd_bp[order], log_weight), counts, grid)


def _patch(mixture: Parameters, counts: Floats, grid: Grid) -> Parameters:
    """Add a normal where the fit most underestimates the counts, which finds a distant peak."""
    share, chance = counts / counts.sum(), mixture.weight[0] @ mixture.bin_chances(grid)[0]
    worst = int(xlogy(share, share / chance).argmax())
    mean_bp = grid.middles_bp[worst]
    return Parameters(
        np.append(mixture.mean_bp, mean_bp),
        np.append(mixture.sd_bp, grid.tick_bp + abs(mean_bp) / 4),
        np.log(np.append(mixture.weight, share[worst])[None] + 1e-12),
    )


def _split(mixture: Parameters, normal: int, *, by_mean: bool) -> Parameters:
    """Replace one normal by two: side by side, or a narrow one inside a wide one."""
    twice = np.append(np.arange(len(mixture.mean_bp)), normal)
    mean_bp, sd_bp, pair = mixture.mean_bp[twice], mixture.sd_bp[twice], [normal, -1]
    log_weight = mixture.log_weight[:, np.append(0, twice + 1)]
    mean_bp[pair] += sd_bp[pair] * ([0.7, -0.7] if by_mean else [0, 0])
    sd_bp[pair] *= [0.7, 0.7] if by_mean else [0.7, 2]
    log_weight[:, [normal + 1, -1]] += np.log([0.5, 0.5] if by_mean else [0.85, 0.15])
    return Parameters(mean_bp, sd_bp, log_weight)


def refit(start: Parameters, counts: Floats, grid: Grid) -> Parameters:
    """The nearest maximum of the likelihood, by Fisher scoring with Marquardt's damping."""
    posterior = _Posterior(start, counts, grid)
    values = posterior.within_bounds(
        np.concatenate([start.mean_bp, np.log(start.sd_bp), start.log_weight.ravel()])
    )
    height, damping = posterior.height(values), 1e-3
    for _ in range(_MAX_STEPS):
        gradient, information = posterior.slopes(values)
        free = ~((values <= posterior.lowest) & (gradient < 0))
        information, step = information[np.ix_(free, free)], np.zeros_like(values)
        scale = np.diag(np.diag(information) + 1e-6)
        while damping < 1e8:
            step[free] = np.linalg.solve(information + damping * scale, gradient[free])
            trial = posterior.within_bounds(values + step)
            if (gain := posterior.height(trial) - height) > 0:
                values, height, damping = trial, height + gain, damping / 5
                break
            damping *= 5
        if gain < 0.005:
            break
    return replace(posterior.mixture(values), log_likelihood=height)


class _Posterior:
    """The log posterior of one vector: the means, the log deviations, then the log weights."""

    def __init__(self, start: Parameters, counts: Floats, grid: Grid) -> None:
        rows, components = start.log_weight.shape
        self._counts, self._grid, self._normals = counts, grid, components - 1
        self._blend = grid.blend if rows > 1 else np.ones((1, 1))
        # A normal narrower than half a tick acts as a point mass, and makes the controls jump.
        least_bp, most_bp = max(grid.tick_bp / 2, MIN_SD_BP), max(grid.edges_bp[-1], MIN_SD_BP)
        sizes = [self._normals, self._normals, rows * components]
        self.lowest = np.repeat([-most_bp, np.log(least_bp), -np.inf], sizes)
        self._highest = np.repeat([most_bp, np.log(most_bp), np.inf], sizes)
        spreads = enumerate((_LEVEL_SPREAD, _SLOPE_SPREAD, _BEND_SPREAD))
        root = np.vstack([np.diff(np.eye(rows), order, axis=0) / sd for order, sd in spreads])
        self._precision = np.pad(np.kron(root.T @ root, np.eye(components)), (sum(sizes[:2]), 0))

    def within_bounds(self, values: Floats) -> Floats:
        return np.asarray(np.clip(values, self.lowest, self._highest))

    def mixture(self, values: Floats) -> Parameters:
        count = self._normals
        log_weight = values[2 * count :].reshape(-1, count + 1)
        return Parameters(values[:count], np.exp(values[count : 2 * count]), log_weight)

    def height(self, values: Floats) -> float:
        mixture = self.mixture(values)
        chance = self._blend @ mixture.weight @ mixture.bin_chances(self._grid)[0]
        return float(np.vdot(self._counts, np.log(chance)) - values @ self._precision @ values / 2)

    def slopes(self, values: Floats) -> tuple[Floats, Floats]:
        """The gradient, and Fisher's information."""
        mixture = self.mixture(values)
        row_weight, (by_component, standard) = mixture.weight, mixture.bin_chances(self._grid)
        weight, density = self._blend @ row_weight, np.exp(-(standard**2) / 2) / np.sqrt(2 * np.pi)
        chance = weight @ by_component
        shape = -np.diff([density / mixture.sd_bp[:, None], density * standard])
        by_shape = weight.T[1:, :, None] * shape[:, :, None, :]
        by_row = row_weight[..., None] * (by_component - (row_weight @ by_component)[:, None])
        by_weight = self._blend.T[:, None, :, None] * by_row[:, :, None, :]
        slopes = np.vstack([each.reshape(-1, chance.size) for each in (by_shape, by_weight)])
        totals = self._counts.sum(axis=1, keepdims=True)
        return (
            slopes @ (self._counts / chance).ravel() - self._precision @ values,
            slopes * (totals / chance).ravel() @ slopes.T + self._precision,
        )
