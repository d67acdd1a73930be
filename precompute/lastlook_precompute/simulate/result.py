"""The result of a simulation, in numbers and in words."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from msgspec import Struct

from lastlook.tables.group import PortfolioTable
from lastlook.tables.summary import Summary
from lastlook.tables.table import Floats, Table
from lastlook.text.tabular import text_table

Row = tuple[str, str, str]  # a figure's name, as simulated, and as the solver expects it


class SimulatedTier(Struct, frozen=True):
    """One tier's part of a run. A mean is over the paths."""

    edge_mean: float
    volume_mean: float
    reject_rate: float
    reject_rate_stderr: float | None
    score_mean: float
    requests: int
    markout_cost_mean: float


class SimulatedPair(SimulatedTier, frozen=True):
    """One pair's part of a run: all its tiers together, each tier, and its hedges."""

    tiers: dict[str, SimulatedTier] | None
    hedged_share: float | None
    hedging_cost_mean: float | None


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """The outcome of a run, with values in bp·M. docs/simulation.md defines each attribute.

    A standard error needs two paths, and is None with one. Scores are those of the first tier.
    """

    value_mean: float
    value_stderr: float | None
    reject_rate: float
    reject_rate_stderr: float | None
    score_mean: float  # at the end
    requests: int  # over all paths

    # One entry for each path.
    values: Floats
    revaluations: Floats  # the part of `values` that comes from the mid's own moves
    reject_rates: Floats  # 0 where there was no request

    # One entry for each time. Reject rates count from the start, on paths that had a request.
    times_hours: Floats
    score_means: Floats
    score_stds: Floats
    reject_rate_means: Floats
    reject_rate_stds: Floats

    tiers: dict[str, SimulatedTier] | None
    hedged_share: float | None  # of the clients' volume
    hedging_cost_mean: float | None
    table: Table | PortfolioTable
    markout_cost_mean: float
    risk: float  # the standard deviation of a path's revaluation
    pairs: dict[str, SimulatedPair] | None  # of a portfolio

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    def __repr__(self) -> str:
        table, paths, hours = self.table, self.values.size, self.times_hours[-1]
        promise = f"{table.summary.value * hours / 24:,.2f}"
        if isinstance(table, Table) and (days := table.config.horizon_days):
            promise = f"{table.summary.value:,.2f} over its horizon of {days * 24:g} hours"
        rows = [
            ("", "simulated" + " ± standard error" * (paths > 1), "solver, long run"),
            ("objective, bp·M", _estimate(self.value_mean, self.value_stderr, ",.2f"), promise),
        ]
        if isinstance(table, Table):
            if self.markout_cost_mean:
                costs = self.markout_cost_mean, (table.summary.markout_cost or 0) * hours / 24
                rows.append(("cost of mark-outs, bp·M", f"{costs[0]:,.2f}", f"{costs[1]:,.2f}"))
            rows += _rows("", self, table.summary)
        else:
            apart = table.summary.value_apart * hours / 24
            rows += [("  with the pairs apart", "", f"{apart:,.2f}")]
            rows += [("risk, bp·M", f"{self.risk:,.2f}", "")]
            for (name, pair), own in zip((self.pairs or {}).items(), table.tables, strict=True):
                rows += _rows(f"{name}: ", pair, own.summary)
        title = (
            f"{table.config.name}: {paths:,} path{'s' * (paths > 1)} of {hours:g} hours, "
            f"{self.requests:,} requests"
        )
        return f"{title}\n{text_table(rows, indent='  ', left_columns=3)}"


def _rows(prefix: str, part: Simulation | SimulatedTier, summary: Summary) -> Iterator[Row]:
    """The figures of a pair and then of its tiers, or those of one tier."""
    if (hedged := getattr(part, "hedged_share", None)) is not None:
        yield f"{prefix}volume hedged", f"{hedged:.2%}", f"{summary.hedged_share or 0:.2%}"
    rate = _estimate(part.reject_rate, part.reject_rate_stderr, ".3%")
    yield f"{prefix}reject rate", rate, f"{summary.reject_rate:.3%}"
    if tiers := getattr(part, "tiers", None):
        for name, tier in tiers.items():
            yield from _rows(f"{prefix}{name}: ", tier, summary.by_tier[name])
    else:
        yield (
            f"{prefix}score at the end",
            f"{part.score_mean:.4f}",
            f"{summary.stationary_score:.4f}",
        )


def _estimate(mean: float, stderr: float | None, style: str) -> str:
    return f"{mean:{style}}" + ("" if stderr is None else f" ± {stderr:{style}}")
