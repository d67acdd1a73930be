"""A backtest's figures. docs/backtest.md defines each figure."""

from collections.abc import Iterable
from typing import Literal, TypeVar

import numpy as np
from msgspec import Struct

from lastlook.tables.table import Floats
from lastlook_precompute.backtest.ledger import Blotter, Totals
from lastlook_precompute.simulate.accounts import Tally

S = TypeVar("S", bound=Struct)

PolicyName = Literal["optimal", "firm", "fixed_tolerance", "plain"]
LABELS: dict[PolicyName, str] = {
    "optimal": "the table",
    "firm": "firm quotes",
    "fixed_tolerance": "fixed tolerance",
    "plain": "plain rule",
}
# The measures that are one total per request. The others are a total per run.
_PER_REQUEST = {"reject_rate": "rejections", "toxicity_bp": "adverse_bp"}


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
    """The table's objective less a rival's, paired run by run, on clients who obey its model."""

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


class Replay(Figures, frozen=True, eq=False):
    """With time series, which have a value at each of `times_hours`."""

    times_hours: Floats
    mids: Floats
    market_spreads_bp: Floats | None  # the widest until the next time; None without [market]
    trailing_volatilities_bp: Floats
    table_volatilities_bp: Floats  # what the table priced with; NaN where it did not quote
    predicted_reject_rates: Floats  # NaN likewise
    ledgers: dict[PolicyName, Blotter]  # by (run, time)


def performance(ledger: Blotter, totals: Totals, tiers: Iterable[str]) -> Performance:
    """`totals` are by (run, tier)."""
    desk = {name: by_tier.sum(axis=1) for name, by_tier in totals.items()}
    costs = desk["markout_cost"] + desk["hedging_cost"]
    desk["profit"] = desk["edge"] - costs + ledger.revaluation[:, -1]
    desk["risk"], desk["objective"] = np.sqrt(ledger.variance[:, -1]), ledger.objective[:, -1]
    own = {
        name: _means(TierPerformance, {key: total[:, tier] for key, total in totals.items()})
        for tier, name in enumerate(tiers)
    }
    return _means(Performance, desk, tiers=own or None)


def lead(ours: Blotter, rival: Blotter) -> Lead:
    gap, luck = ours.objective - rival.objective, ours.revaluation - rival.revaluation
    return _means(Lead, {"objective": gap[:, -1], "before_revaluation": (gap - luck)[:, -1]})


def _means(kind: type[S], totals: Totals, **others: object) -> S:
    """A struct whose fields, but for the `others`, are the means of the totals of those names."""
    tally, means = Tally(), {}
    tally.add(totals)
    for key in (key for key in kind.__struct_fields__ if key not in others):
        ratio = (_PER_REQUEST[key], "requests") if key in _PER_REQUEST else (key, "runs")
        means[key] = RunMean(tally.mean(*ratio), tally.stderr(*ratio) or 0.0)
    return kind(**means, **others)
