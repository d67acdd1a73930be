"""The model worked from its definition, with nothing from the solver.

Expectations are by quadrature, maxima by search, and a policy's value by one dense linear solve
over the whole inventory grid.
"""

import numpy as np
from numpy.polynomial import legendre
from scipy.optimize import minimize, root

POINTS, WEIGHTS = legendre.leggauss(48)


def requests_per_day(config, rung, offset):
    ladder = config.ladder
    most, kappa = ladder.requests_per_day[rung], ladder.price_sensitivity[rung]
    if ladder.demand == "logistic":
        return most / (1 + np.exp(kappa * (offset - ladder.half_demand_bp[rung])))
    return most * np.exp(-kappa * offset)


def acceptance(config, rung, offset, tolerance):
    """P(accepted), and E[slippage kept if accepted]. The tolerance may be an array."""
    if marks := config.marks:
        weights = marks.weights_at(config.volatility_bp)
        components = zip(weights, marks.mean_bp, marks.sd_bp, strict=True)
    else:
        ladder = config.ladder
        mean = -ladder.toxicity_bp[rung] * np.exp(-ladder.toxicity_decay[rung] * offset)
        components = [(1, mean, config.volatility_bp * np.sqrt(ladder.latency_ms[rung] / 86.4e6))]
    endless = np.full(np.shape(tolerance), np.inf)
    lowest = -endless if config.protocol == "firm" else -np.asarray(tolerance)
    cap = np.maximum(tolerance, lowest) if config.protocol == "symmetric" else endless
    accept = kept = 0.0
    for weight, mean, sd in components:
        if sd == 0:
            accept = accept + weight * (lowest <= 0)
            continue
        edges = np.clip([lowest, cap, endless], mean - 9 * sd, mean + 9 * sd)[..., None]
        half = np.diff(edges, axis=0) / 2
        move = edges[:-1] + half * (POINTS + 1)
        height = np.exp(-0.5 * ((move - mean) / sd) ** 2) / (sd * np.sqrt(2 * np.pi))
        mass = weight * half * WEIGHTS * height
        accept = accept + mass.sum(axis=(0, -1))
        kept = kept + (mass * np.minimum(move, cap[..., None])).sum(axis=(0, -1))
    return accept, kept


def income(config, rung, offset, tolerance, marginal, jump):
    """What the Hamiltonian maximises. `jump` is J less the cost of a rejection."""
    accept, kept = acceptance(config, rung, offset, tolerance)
    margin = offset - marginal - config.ladder.markout_bp[rung]
    payoff = config.ladder.sizes[rung] * (margin * accept + kept) + jump * (1 - accept)
    return requests_per_day(config, rung, offset) * payoff


def best_controls(config, rung, marginal, jump):
    """The offset, the tolerance and H, by a grid search and then Nelder and Mead's method.

    Where rejections are rare the tolerance hardly moves H, so search cannot find it.
    """

    def loss(controls):
        offset, tolerance = controls
        tolerance = abs(tolerance) if config.protocol == "symmetric" else tolerance
        return -income(config, rung, offset, tolerance, marginal, jump)

    offsets = np.concatenate([marginal + np.linspace(-2, 3, 16), np.linspace(-3, 2, 8)])
    start = min(((d, e) for d in offsets for e in (0.05, 0.3, 0.8, 2.0)), key=loss)
    options = {"xatol": 1e-7, "fatol": 1e-9, "maxiter": 2000}
    found = minimize(loss, start, method="Nelder-Mead", options=options)
    offset, tolerance = found.x
    return offset, abs(tolerance) if config.protocol == "symmetric" else tolerance, -found.fun


def optimal_value(config):
    """V by inventory for a desk without feedback whose sizes are whole, by Newton's method."""
    q = np.arange(-config.inventory_limit, config.inventory_limit + 1)
    # With exponential demand and no decay in toxicity, H(p) = H(0)·exp(−κp).
    heights = [best_controls(config, rung, 0, 0)[2] for rung in range(len(config.ladder.sizes))]
    rungs = list(zip(config.ladder.sizes, config.ladder.price_sensitivity, heights, strict=True))

    def residual(unknowns):
        value, income = unknowns[:-1], np.zeros(q.size)
        for size, kappa, height in rungs:
            step = int(size)
            marginal = (value[:-step] - value[step:]) / size
            income[:-step] += height * np.exp(-kappa * marginal)
            income[step:] += height * np.exp(kappa * marginal)
        risk = 0.5 * config.risk_aversion * config.volatility_bp**2 * q**2
        return np.append(np.log(income / (np.exp(unknowns[-1]) + risk)), value[q == 0])

    found = root(residual, np.append(-0.1 * q**2, np.log(sum(heights))))
    assert found.success
    return found.x[:-1]


def optimum_by_score(config, count=201):
    """For one size of 1 and no risk: the scores, the gain, and the best offsets and tolerances.

    This is policy iteration on a fine grid of scores, trying every tolerance at each.
    """
    scores, rho = np.linspace(0, 1, count), config.reputation.smoothing
    filled, rejected = (
        np.transpose([np.interp((1 - rho) * scores + jump, scores, unit) for unit in np.eye(count)])
        for jump in (0, rho)
    )
    tried, value = np.arange(0, 2, 0.002), np.zeros(count)
    accept, kept = acceptance(config, 0, 0.0, tried)
    for inertia in 10 * 0.8 ** np.arange(200):  # short steps at first, or it overflows
        ahead = np.outer(filled @ value, accept) + np.outer(rejected @ value, 1 - accept)
        offsets = 1 / config.ladder.price_sensitivity[0] - (kept + ahead - value[:, None]) / accept
        best = (requests_per_day(config, 0, offsets) * accept).argmax(axis=1)
        offset, share = offsets[np.arange(count), best], accept[best, None]
        rate = 2 * requests_per_day(config, 0, offset)
        rate *= np.exp(-config.reputation.flow_decay * scores)
        matrix = rate[:, None] * (share * filled + (1 - share) * rejected - np.eye(count))
        matrix -= inertia * np.eye(count)
        matrix[:, 0] = -1  # V(0) = 0, and the gain takes its place
        earned = rate * (offset * accept[best] + kept[best])
        gain, *rest = np.linalg.solve(matrix, -earned - inertia * value)
        if np.abs(value[1:] - rest).max() < 1e-8:
            return scores, gain, offset, tried[best]
        value[1:] = rest
    raise AssertionError("policy iteration did not settle")


class Evaluation:
    """The long-run gain, relative values and reject rate of what a `Policy` serves."""

    def __init__(self, policy, degree=12):
        self.config = config = policy.table.config
        self.degree, self.inventories = degree, policy.table.inventory.tolist()
        reputation, count = config.reputation, len(self.inventories) * degree
        decay = np.log(2) * 86_400 / reputation.half_life_s if reputation.half_life_s else 0
        matrix, rates = np.zeros((count + 1, count + 1)), np.zeros((count + 1, 4))
        scores = (legendre.leggauss(degree)[0] + 1) / 2
        for row, (q, score) in enumerate((q, r) for q in self.inventories for r in scores):
            slope = (self.basis(q, score + 1e-6) - self.basis(q, score - 1e-6)) / 2e-6
            matrix[row, :-1] = -decay * score * slope
            risk = 0.5 * config.risk_aversion * config.volatility_bp**2 * q**2
            rates[row, 0] = -risk - reputation.score_penalty * score
            for rung, change, side in quoted_sides(policy, q, score):
                rate = requests_per_day(config, rung, side.offset_bp)
                rate *= np.exp(-reputation.flow_decay * score)
                accept, kept = acceptance(config, rung, side.offset_bp, side.tolerance_bp or 0)
                filled, rejected = self.moves(q, change, score)
                matrix[row, :-1] += rate * (accept * filled + (1 - accept) * rejected)
                markout = abs(change) * accept * config.ladder.markout_bp[rung]
                earned = abs(change) * (side.offset_bp * accept + kept) - markout
                earned -= reputation.reject_penalty * (1 - accept)
                rates[row] += rate * np.array([earned, 1 - accept, 1, markout])
        matrix[:-1, -1], matrix[-1, 0] = -1, 1
        solved = np.linalg.solve(matrix, -rates)
        self.coefficients = solved[:-1, 0]
        self.gain, rejections, requests, self.markout_cost = solved[-1]
        self.reject_rate = rejections / requests

    def basis(self, inventory, score):
        row = np.zeros((len(self.inventories), self.degree))
        polynomials = legendre.legvander(2 * score - 1, self.degree - 1)
        row[self.inventories.index(round(inventory, 6))] = polynomials
        return row.ravel()

    def moves(self, inventory, change, score):
        rho, now = self.config.reputation.smoothing, self.basis(inventory, score)
        healed = score if self.config.reputation.half_life_s else (1 - rho) * score
        filled = self.basis(inventory + change, healed) - now
        return filled, self.basis(inventory, (1 - rho) * score + rho) - now

    def marginal_and_jump(self, inventory, change, score):
        filled, rejected = (m @ self.coefficients for m in self.moves(inventory, change, score))
        return -filled / abs(change), rejected - self.config.reputation.reject_penalty


def quoted_sides(policy, inventory, score):
    """(rung, change of inventory, quote) for each side on offer."""
    for rung, level in enumerate(policy.quote(1.1, inventory, score).levels):
        for change, side in ((level.size, level.bid), (-level.size, level.ask)):
            if side:
                yield rung, change, side
