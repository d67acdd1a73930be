"""What a backtest answers. docs/backtest.md defines each figure."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from msgspec import Struct
from scipy.special import stdtrit

from lastlook.table import Floats
from lastlook_precompute.backtest.ledger import Blotter

PolicyName = Literal["optimal", "firm", "fixed_tolerance"]


class Mean(Struct, frozen=True):
    """A mean over runs, and its standard error."""

    mean: float
    stderr: float


class Performance(Struct, frozen=True):
    """One policy over the whole file, with money in bp·M."""

    profit: Mean
    edge: Mean
    risk: Mean
    objective: Mean
    reject_rate: Mean
    improvement: Mean
    requests: Mean
    other_rejections: Mean
    toxicity_bp: Mean


class Lead(Struct, frozen=True):
    """The optimal policy's objective less a rival's, paired run by run."""

    objective: Mean
    before_revaluation: Mean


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


@dataclass(frozen=True, eq=False)
class Backtest:
    """The figures, and the course of the day behind them at each of `times_hours`."""

    figures: Figures
    times_hours: Floats
    mids: Floats
    trailing_volatilities_bp: Floats
    table_volatilities_bp: Floats  # what the table priced with; NaN where it did not quote
    predicted_reject_rates: Floats  # NaN likewise
    ledgers: dict[PolicyName, Blotter]  # by (run, time)


def outcome(ledger: Blotter) -> Performance:
    total = Blotter(*(array[:, -1] for array in ledger))
    return Performance(
        profit=_mean(total.edge + total.revaluation),
        edge=_mean(total.edge),
        risk=_mean(np.sqrt(total.variance)),
        objective=_mean(total.objective),
        reject_rate=_ratio(total.rejections, total.requests),
        improvement=_mean(total.improvement),
        requests=_mean(total.requests),
        other_rejections=_mean(total.refusals),
        toxicity_bp=_ratio(-total.marks_bp, total.requests),
    )


def lead(ours: Blotter, rival: Blotter) -> Lead:
    gap = (ours.objective - rival.objective)[:, -1]
    return Lead(_mean(gap), _mean(gap - (ours.revaluation - rival.revaluation)[:, -1]))


def margin_of_error(stderr: float, runs: int) -> float:
    """Half the width of a 95% interval."""
    return stderr * float(stdtrit(runs - 1, 0.975))


def _mean(samples: Floats) -> Mean:
    return Mean(float(samples.mean()), float(samples.std(ddof=1)) / math.sqrt(samples.size))


def _ratio(amounts: Floats, requests: Floats) -> Mean:
    total = max(float(requests.sum()), 1.0)
    ratio = float(amounts.sum()) / total
    return Mean(ratio, _mean(amounts - ratio * requests).stderr * requests.size / total)
