"""Two tiers on the joint grid of (inventory, both scores), with nothing from the solver.

Sizes are whole millions and demand is exponential. The tolerance is the best of a fine grid.
"""

import numpy as np
from numpy.polynomial import legendre
from scipy.integrate import solve_ivp

from tests.solver import oracle

DEGREE = 5
SCORES = (legendre.leggauss(DEGREE)[0] + 1) / 2
TOLERANCES = np.arange(0.1, 1.4, 0.002)


def reading(scores):
    """The matrix that reads a polynomial at `scores` from its values at SCORES."""
    known, wanted = (
        legendre.legvander(2 * np.asarray(s) - 1, DEGREE - 1) for s in (SCORES, scores)
    )
    return wanted @ np.linalg.inv(known)


class Joint:
    def __init__(self, config):
        self.config, self.limit = config, int(config.inventory_limit)
        self.inventory = np.arange(-self.limit, self.limit + 1)
        self.outcomes = {
            (name, rung): oracle.acceptance(tier, rung, 0.0, TOLERANCES)
            for name, tier in config.tiers.items()
            for rung in range(len(config.ladder.sizes))
        }
        count = self.inventory.size * DEGREE**2
        if days := config.horizon_days:
            terminal = np.repeat(-config.terminal_penalty * self.inventory**2, DEGREE**2)

            def slope(_, value):
                generator, reward, _ = self.improve(value)
                return generator @ value + reward

            self.value = solve_ivp(slope, (0, days), terminal, "RK23", rtol=1e-3, atol=1e-4).y[
                :, -1
            ]
            return
        self.value = np.zeros(count)
        for _ in range(9):
            generator, reward, counts = self.improve(self.value)
            matrix = np.block([[generator, -np.ones((count, 1))], [np.eye(1, count + 1)]])
            solved = np.linalg.solve(matrix, -np.pad([reward, *counts], ((0, 0), (0, 1))).T)
            self.value, (self.gain, *averages) = solved[:-1, 0], solved[-1]
        self.reject_rates = np.divide(averages[1::2], averages[::2])

    def read(self, scores, change=0):
        moved = np.eye(self.inventory.size, k=change)
        return np.kron(moved, np.kron(*map(reading, scores)))

    def best(self, value, name, rung, change, scores):
        """One trade's controls, accept probability and profit, and how its two fates read V."""
        tier, place = self.config.tiers[name], list(self.config.tiers).index(name)
        rho, size = tier.reputation.smoothing, abs(change)
        healed, hurt = list(scores), list(scores)
        healed[place], hurt[place] = (1 - rho) * scores[place], (1 - rho) * scores[place] + rho
        now = self.read(scores)
        filled, rejected = self.read(healed, change) - now, self.read(hurt) - now
        accept, kept = self.outcomes[name, rung]
        kappa, jump = tier.ladder.price_sensitivity[rung], rejected @ value / size
        # At one tolerance the best offset is cost + 1/κ, which earns accept·exp(−κ·cost).
        costs = -(kept + jump[:, None] * (1 - accept)) / accept
        at = np.argmax(np.log(accept) - kappa * costs, axis=1)
        offset = costs[np.arange(at.size), at] + 1 / kappa - filled @ value / size
        return (
            offset,
            TOLERANCES[at],
            accept[at],
            size * (offset * accept[at] + kept[at]),
            filled,
            rejected,
        )

    def improve(self, value):
        config, scores = self.config, (SCORES, SCORES)
        q, *own_scores = (a.ravel() for a in np.meshgrid(self.inventory, *scores, indexing="ij"))
        generator, counts = np.zeros((q.size, q.size)), np.zeros((4, q.size))
        reward = -0.5 * config.risk_aversion * config.volatility_bp**2 * q**2
        for place, (name, tier) in enumerate(config.tiers.items()):
            for rung, size in enumerate(map(int, config.ladder.sizes)):
                for change in (size, -size):
                    offset, _, accept, profit, *fates = self.best(value, name, rung, change, scores)
                    offset = np.where(abs(q + change) <= self.limit, offset, np.inf)
                    rate = oracle.requests_per_day(tier, rung, offset)
                    rate *= np.exp(-tier.reputation.flow_decay * own_scores[place])
                    generator += (rate * accept)[:, None] * fates[0]
                    generator += (rate * (1 - accept))[:, None] * fates[1]
                    reward += rate * profit
                    counts[2 * place : 2 * place + 2] += rate, rate * (1 - accept)
        if hedging := config.hedging:
            speed, moves = self.hedge(value, scores)
            generator += speed[:, None] * moves
            cost = hedging.cost_bp + hedging.permanent_impact_bp * abs(q)
            reward -= speed * (cost + speed * hedging.temporary_impact_bp / 1440)
        return generator, reward, counts

    def hedge(self, value, scores):
        """Millions a day toward zero, and how that move reads V."""
        hedging, now = self.config.hedging, self.read(scores)
        q = np.repeat(self.inventory, len(now) // self.inventory.size)
        moves = np.where(q[:, None] > 0, self.read(scores, -1), self.read(scores, 1)) - now
        gain = moves @ value - hedging.cost_bp - hedging.permanent_impact_bp * abs(q)
        return np.maximum(gain, 0) * (q != 0) * 720 / hedging.temporary_impact_bp, moves
