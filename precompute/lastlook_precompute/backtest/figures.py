"""A backtest's figures. docs/backtest.md defines each figure."""

import math
from typing import Literal

import numpy as np
from msgspec import Struct, structs
from scipy.special import stdtrit

from lastlook.tables.table import Floats
from lastlook_precompute.backtest.ledger import Blotter, RequestTotals

PolicyName = Literal["optimal", "firm", "fixed_tolerance", "plain"]


class RunMean(Struct, frozen=True):
    """A mean over runs, and its standard error."""

    mean: float
    stderr: float


class TierPerformance(Struct, frozen=True):
    """Totals over some clients' requests in the whole file, with money in bp·M."""

    edge: RunMean
    volume: RunMean
    reject_rate: RunMean
    improvement: RunMean
    requests: RunMean
    other_rejections: RunMean
    toxicity_bp: RunMean
    markout_cost: RunMean


class Performance(TierPerformance, frozen=True):
    """One policy: all its clients together, and the inventory that they share."""

    profit: RunMean
    risk: RunMean
    objective: RunMean
    hedged: RunMean
    hedging_cost: RunMean
    tiers: dict[str, TierPerformance] | None


class RejectRates(Struct, frozen=True):
    """One tier's reject rate under the table, as replayed and as predicted."""

    reject_rate: float
    predicted_reject_rate: float


class Lead(Struct, frozen=True):
    """The optimal policy's objective less a rival's, paired run by run."""

    objective: RunMean
    before_revaluation: RunMean


class PlainRule(Struct, frozen=True):
    """The terms of the plain rival, which are the same for every client."""

    protocol: str
    spread_bp: tuple[float, ...]  # by size
    skew_bp: float  # for each million of inventory
    tolerance_bp: float | None


class Figures(Struct, frozen=True):
    """The object that `--json` prints."""

    model: str
    version: str
    note: str
    ticks: int
    hours: float
    runs: int
    volatility_bp: float
    reject_rate: float
    predicted_reject_rate: float
    unquoted_share: float
    fixed_tolerance_bp: float | None
    policies: dict[PolicyName, Performance]
    lead_over: dict[PolicyName, Lead]
    tiers: dict[str, RejectRates] | None
    plain_rule: PlainRule | None


def performance(ledger: Blotter, tiers: list[str]) -> Performance:
    by_tier = ledger.tier_totals.transpose(1, 2, 0)
    desk, hedging_cost = RequestTotals(*by_tier.sum(axis=0)), ledger.hedging_cost[:, -1]
    own = {
        name: _tier_performance(RequestTotals(*by_tier[tier])) for tier, name in enumerate(tiers)
    }
    return Performance(
        **structs.asdict(_tier_performance(desk)),
        profit=_mean(desk.edge - desk.markout_cost - hedging_cost + ledger.revaluation[:, -1]),
        risk=_mean(np.sqrt(ledger.variance[:, -1])),
        objective=_mean(ledger.objective[:, -1]),
        hedged=_mean(ledger.hedged[:, -1]),
        hedging_cost=_mean(hedging_cost),
        tiers=own or None,
    )


def _tier_performance(total: RequestTotals) -> TierPerformance:
    return TierPerformance(
        edge=_mean(total.edge),
        volume=_mean(total.volume),
        reject_rate=_ratio(total.rejections, total.requests),
        improvement=_mean(total.improvement),
        requests=_mean(total.requests),
        other_rejections=_mean(total.refusals),
        toxicity_bp=_ratio(-total.marks_bp, total.requests),
        markout_cost=_mean(total.markout_cost),
    )


def lead(ours: Blotter, rival: Blotter) -> Lead:
    gap = (ours.objective - rival.objective)[:, -1]
    return Lead(_mean(gap), _mean(gap - (ours.revaluation - rival.revaluation)[:, -1]))


def margin_of_error(stderr: float, runs: int) -> float:
    """Half the width of a 95% interval."""
    return stderr * float(stdtrit(runs - 1, 0.975))


def _mean(samples: Floats) -> RunMean:
    return RunMean(float(samples.mean()), float(samples.std(ddof=1)) / math.sqrt(samples.size))


def _ratio(amounts: Floats, requests: Floats) -> RunMean:
    total = max(float(requests.sum()), 1.0)
    ratio = float(amounts.sum()) / total
    return RunMean(ratio, _mean(amounts - ratio * requests).stderr * requests.size / total)
