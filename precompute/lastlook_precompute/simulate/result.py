"""The result of a simulation. docs/simulation.md defines each attribute."""

from collections.abc import Iterator

from msgspec import Struct

from lastlook.tables.group import AnyTable
from lastlook.tables.summary import Summary
from lastlook.tables.table import Floats, Table
from lastlook_precompute.pages.page import Block
from lastlook_precompute.pages.result import Result

Row = tuple[str, str, str]  # a figure's name, as simulated, and as the solver expects it


class SimulatedTier(Struct, frozen=True):
    """One tier's part of a run. A mean is over the paths, and a standard error needs two."""

    edge_mean: float
    volume_mean: float
    reject_rate: float
    reject_rate_stderr: float | None
    score_mean: float | None  # at the end; None for several tiers or pairs together
    requests: int  # over all paths
    markout_cost_mean: float


class SimulatedPair(SimulatedTier, frozen=True):
    """One pair's part of a run: all its tiers together, each tier, and its hedges."""

    tiers: dict[str, SimulatedTier] | None
    hedged_share: float | None  # of the clients' volume
    hedging_cost_mean: float | None


class Simulation(Result, SimulatedPair, frozen=True, eq=False):
    """The outcome of a run, with money in bp·M."""

    table: AnyTable
    value_mean: float
    value_stderr: float | None
    risk: float  # the standard deviation of a path's revaluation
    pairs: dict[str, SimulatedPair] | None  # of a portfolio

    # One entry for each path.
    values: Floats
    revaluations: Floats  # the part of `values` that comes from the mid's own moves
    reject_rates: Floats  # 0 where there was no request

    # One entry for each time. Reject rates count from the start, on paths that had a request.
    times_hours: Floats
    reject_rate_means: Floats
    reject_rate_stds: Floats
    score_means: Floats | None = None  # None where `score_mean` is
    score_stds: Floats | None = None

    json_keys = ("value_mean", "value_stderr", "risk", *SimulatedPair.__struct_fields__, "pairs")

    @property
    def title(self) -> str:
        paths = self.values.size
        return (
            f"{self.table.config.name}: {paths:,} path{'s' * (paths > 1)} of "
            f"{self.times_hours[-1]:g} hours, {self.requests:,} requests"
        )

    def blocks(self, is_page: bool) -> Iterator[Block]:
        table, days = self.table, self.times_hours[-1] / 24
        promise = f"{table.summary.value * days:,.2f}"
        if horizon_days := table.tables[0].config.horizon_days:
            promise = f"{table.summary.value:,.2f} over its horizon of {horizon_days * 24:g} hours"
        rows = [
            ("", "simulated" + " ± standard error" * (self.values.size > 1), "solver, long run"),
            ("objective, bp·M", _estimate(self.value_mean, self.value_stderr, ",.2f"), promise),
        ]
        if not isinstance(table, Table):
            rows += [("with the pairs apart", "", f"{table.summary.value_apart * days:,.2f}")]
        elif self.markout_cost_mean:
            costs = self.markout_cost_mean, (table.summary.markout_cost or 0) * days
            rows += [("cost of mark-outs, bp·M", f"{costs[0]:,.2f}", f"{costs[1]:,.2f}")]
        rows += [("risk, bp·M", f"{self.risk:,.2f}", "")]
        for (name, pair), own in zip((self.pairs or {"": self}).items(), table.tables, strict=True):
            rows += _rows(name and f"{name}: ", pair, own.summary)
        yield rows
        if any(own.config.market for own in table.tables):
            yield (
                "These paths run at the market's usual spread, as the solver does. Any logs are "
                "of another path, on which that spread moves."
            )


def _rows(prefix: str, part: SimulatedTier, summary: Summary) -> Iterator[Row]:
    """The figures of a pair and then of its tiers, or those of one tier."""
    if (hedged := getattr(part, "hedged_share", None)) is not None:
        yield f"{prefix}volume hedged", f"{hedged:.2%}", f"{summary.hedged_share or 0:.2%}"
    rate = _estimate(part.reject_rate, part.reject_rate_stderr, ".3%")
    yield f"{prefix}reject rate", rate, f"{summary.reject_rate:.3%}"
    if (score := part.score_mean) is not None:
        yield f"{prefix}score at the end", f"{score:.4f}", f"{summary.stationary_score:.4f}"
    for name, tier in (getattr(part, "tiers", None) or {}).items():
        yield from _rows(f"{prefix}{name}: ", tier, summary.by_tier[name])


def _estimate(mean: float, stderr: float | None, style: str) -> str:
    return f"{mean:{style}}" + ("" if stderr is None else f" ± {stderr:{style}}")
