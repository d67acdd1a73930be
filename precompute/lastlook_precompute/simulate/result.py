"""What a simulation answers, in numbers and in words."""

from dataclasses import dataclass

import numpy as np
from msgspec import Struct

from lastlook.table import Floats, Table
from lastlook.tabular import text_table


class SimulatedTier(Struct, frozen=True):
    """One tier's part of a run. The edge and the volume are means over the paths."""

    edge_mean: float
    volume_mean: float
    reject_rate: float
    reject_rate_stderr: float | None
    score_mean: float
    requests: int
    markout_cost_mean: float


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """The outcome of a run, with values in bp·M. docs/simulation.md defines each attribute.

    A standard error needs two paths, and is None with one. With tiers, scores are the first tier's.
    """

    value_mean: float
    value_stderr: float | None
    reject_rate: float
    reject_rate_stderr: float | None
    score_mean: float  # at the end
    requests: int  # over all paths

    # One entry for each path.
    values: Floats
    revaluations: Floats  # the part of `values` from the mid's own moves: mean 0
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
    table: Table
    markout_cost_mean: float

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    def __repr__(self) -> str:
        config, summary = self.table.config, self.table.summary
        paths, hours = self.values.size, self.times_hours[-1]

        def estimate(mean: float, stderr: float | None, style: str) -> str:
            return f"{mean:{style}}" + ("" if stderr is None else f" ± {stderr:{style}}")

        if config.horizon_days is None:
            promise = f"{summary.value * hours / 24:,.2f}"
        else:
            promise = f"{summary.value:,.2f} over its horizon of {config.horizon_days * 24:g} hours"
        rows = [
            ("", "simulated" + " ± standard error" * (paths > 1), "solver, long run"),
            ("objective, bp·M", estimate(self.value_mean, self.value_stderr, ",.2f"), promise),
        ]
        if self.hedged_share is not None:
            rows.append(
                ("volume hedged", f"{self.hedged_share:.2%}", f"{summary.hedged_share:.2%}")
            )
        parts: list[tuple[str, Simulation | SimulatedTier, Table]] = [("", self, self.table)]
        parts += [(f"{n}: ", tier, self.table.tiers[n]) for n, tier in (self.tiers or {}).items()]
        for name, part, table in parts:
            rate = estimate(part.reject_rate, part.reject_rate_stderr, ".3%")
            rows.append((f"{name}reject rate", rate, f"{table.summary.reject_rate:.3%}"))
            if not table.tiers:
                scores = f"{part.score_mean:.4f}", f"{table.summary.stationary_score:.4f}"
                rows.append((f"{name}score at the end", *scores))
        title = (
            f"{config.name}: {paths:,} path{'s' * (paths > 1)} of {hours:g} hours, "
            f"{self.requests:,} requests"
        )
        return f"{title}\n{text_table(rows, indent='  ', gap='   ', left_columns=3)}"
