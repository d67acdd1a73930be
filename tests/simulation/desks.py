"""A whole desk whose table is drawn with a ruler, and its exact outcome as a Markov chain."""

from functools import cache
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace
from scipy.linalg import expm
from scipy.stats import norm

from lastlook import Policy, Summary, Table
from lastlook.config.file import parse_config
from lastlook.tables.table import Cells

MARKS = {"mean_bp": [0, -0.05, -0.6], "sd_bp": [0, 0.2, 0.7], "weight": [0.75, 0.19, 0.06]}
HEDGING = {"cost_bp": 0.1, "temporary_impact_bp": 0.0144, "permanent_impact_bp": 0.005}
FAST = '=1+1, "very" <b>fast</b>'  # a name that a page or a spreadsheet could misread
NODES = np.array([0, 0.05, 0.3, 1, 2.5, 4, 6])


@cache
def ruled_table(*, marks=False, tick=1e-6):
    """Two tiers on an uneven axis, with lots of two steps and a limit that is often met."""
    law = {"marks": MARKS} if marks else {}
    config = parse_config(
        {
            "name": "RULED",
            "tick": tick,
            "protocol": "symmetric",
            "volatility_bp": 100,
            "risk_aversion": 0.01,
            "inventory_limit": 6,
            "ladder": {"sizes": [1, 3.05], "price_sensitivity": [2, 1], "latency_ms": 500},
            "hedging": {"cost_bp": 0.1, "temporary_impact_bp": 0.2, "permanent_impact_bp": 0.03},
            "tiers": {
                "slow": {
                    "protocol": "firm",
                    "ladder": {"requests_per_day": [1500, 700], "toxicity_bp": 0.05},
                },
                FAST: {
                    "ladder": {"requests_per_day": [900, 300], "demand": "logistic"}
                    | {"half_demand_bp": 0.4, "latency_ms": 1000},
                    "reputation": {"reject_penalty": 0.5, "half_life_s": 600},
                    **law,
                },
            },
        }
    )
    inventory = np.append(-NODES[:0:-1], NODES)
    skew = np.multiply.outer([[1, -1]] * 2, 0.05 * inventory + 0.002 * inventory**3)

    def cells(scores, offset_bp, tolerance_bp):
        offsets = np.repeat((offset_bp + skew)[..., None, None], len(scores), axis=3)
        return Cells(np.array(scores), offsets, tolerance_bp + 0.1 * np.abs(offsets))

    own = Summary(100.0, 1, None, 0, 0, 0, 0, hedged_share=0)
    summary = replace(own, tiers=dict.fromkeys(config.tiers, own))
    hedge = -np.sign(inventory) * 0.3 * np.sqrt(np.abs(inventory))
    both = cells([0, 1], 0.4, np.inf), cells([0, 0.01, 0.5, 1], 0.6, 0.3)
    return Table(config, "exact", (summary,), inventory, both, hedge[:, None])


class Truth(NamedTuple):
    """Means over a run from no inventory. The arrays are by tier."""

    objective: float
    hedged: float
    hedging_cost: float
    requests: np.ndarray
    rejections: np.ndarray
    volume: np.ndarray
    edge: np.ndarray


@cache
def truth(table, days):
    """From the controls that `Policy` reads. No control or demand here depends on the score."""
    config, policy, terms = table.config, Policy(table), table.config.hedging
    inventory = np.arange(-120, 121) * 0.05
    count, states = inventory.size, np.arange(inventory.size)
    jumps, flows = np.zeros((count, count)), np.zeros((4, 2, count))
    for index, (name, tier) in enumerate(config.tiers.items()):
        ladders, ladder = policy.quote_many(1.0, inventory, 0, tier=name), tier.ladder
        for side, sign in (("bid", 1), ("ask", -1)):
            for rung, size in enumerate(ladder.sizes):
                offset = getattr(ladders, f"{side}_offset_bp")[:, rung]
                at = np.flatnonzero(np.isfinite(offset))
                tolerance = getattr(ladders, f"{side}_tolerance_bp")[at, rung]
                fall = np.exp(ladder.price_sensitivity[rung] * (offset[at] - 0.4 * index))
                rate = ladder.requests_per_day[rung] / (index + fall)
                accepts, kept = _outcome(tier, np.minimum(tolerance, 100))
                fills = rate * accepts
                jumps[at, at + sign * round(size / 0.05)] += fills
                edge = size * (fills * offset[at] + rate * kept)
                flows[:, index, at] += [rate, rate - fills, size * fills, edge]

    speed = 1440 * np.array([policy.hedge(held).millions_per_minute for held in inventory])
    lots = np.clip(120 - states, -2, 2)
    jumps[states, states + lots] += np.abs(speed) / 0.05 / np.maximum(np.abs(lots), 1)
    cost = terms.cost_bp * np.abs(speed) + terms.temporary_impact_bp / 1440 * speed**2
    cost -= terms.permanent_impact_bp * inventory * speed

    generator = np.zeros((count + 1, count + 1))  # the last state integrates over time
    generator[1:, 1:] = (jumps - np.diag(jumps.sum(axis=1))).T
    generator[1 + 120, 0] = 1
    spent = expm(generator * days)[1:, 0]
    requests, rejections, volume, edge = flows @ spent
    objective = edge.sum() - 0.5 * rejections[1] - (cost + 50 * inventory**2) @ spent
    return Truth(objective, np.abs(speed) @ spent, cost @ spent, requests, rejections, volume, edge)


def _outcome(tier, tolerance):
    """The chance of a fill, and the mean of the mark kept on one."""
    ladder, marks = tier.ladder, tier.marks
    parts = [(1, -ladder.toxicity_bp[0], 100 * (ladder.latency_ms[0] / 86_400_000) ** 0.5)]
    if marks:
        parts = zip(marks.weight[0], marks.mean_bp, np.maximum(marks.sd_bp, 1e-9), strict=True)
    accepts = kept = 0
    for weight, mean, sd in parts:
        low, high = (-tolerance - mean) / sd, (tolerance - mean) / sd
        within = mean * (norm.cdf(high) - norm.cdf(low)) + sd * (norm.pdf(low) - norm.pdf(high))
        accepts += weight * norm.sf(low)
        kept += weight * (within + tolerance * norm.sf(high))
    return accepts, kept
