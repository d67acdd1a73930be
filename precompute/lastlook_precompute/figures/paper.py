"""The paper's table and figures, from our own numbers.

A. Barzykin, Dynamic slippage control and rejection feedback in spot FX market making,
arXiv 2603.07752.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

from msgspec import Struct

from lastlook.config.file import EXAMPLES, load_config
from lastlook.tables.summary import Summary
from lastlook_precompute.figures import inventory, monte_carlo, sweeps
from lastlook_precompute.figures.payoff import payoff
from lastlook_precompute.figures.study import Study
from lastlook_precompute.pages.page import Block, Plate
from lastlook_precompute.pages.result import Result
from lastlook_precompute.simulate import simulate

# The paper states neither. Its utilities need this horizon, and then hardly depend on the limit.
HORIZON_DAYS = 0.05
INVENTORY_LIMIT = 60


class Published(NamedTuple):
    """A row of the paper's Table 1."""

    protocol: str
    toxicity_bp: float
    flow_decay: float
    spread_bp: float
    tolerance_bp: float | None
    reject_probability: float
    value: float


TABLE_1 = (
    Published("firm", 0.0, 0.0, 0.69, None, 0.0, 235.4),
    Published("firm", 0.1, 0.0, 0.89, None, 0.0, 195.1),
    Published("unconstrained", 0.1, 0.0, 0.53, 0.25, 0.33, 201.7),
    Published("unconstrained", 0.1, 0.05, 0.64, 0.40, 0.22, 199.5),
    Published("unconstrained", 0.1, 0.10, 0.72, 0.54, 0.15, 198.3),
    Published("unconstrained", 0.1, 0.15, 0.76, 0.67, 0.10, 197.4),
    Published("unconstrained", 0.1, 0.20, 0.80, 0.79, 0.06, 196.9),
    Published("symmetric", 0.1, 0.0, 0.71, 0.43, 0.17, 199.4),
    Published("symmetric", 0.1, 0.05, 0.75, 0.49, 0.13, 198.2),
    Published("symmetric", 0.1, 0.10, 0.78, 0.55, 0.09, 197.4),
    Published("symmetric", 0.1, 0.15, 0.81, 0.61, 0.07, 196.9),
    Published("symmetric", 0.1, 0.20, 0.83, 0.68, 0.05, 196.5),
)


class PaperTable(Result, Struct, frozen=True):
    ours: tuple[Summary, ...]  # for each row of `TABLE_1`

    title = "Table 1 of arXiv 2603.07752: ours, then (the paper's)"
    json_keys = ("ours",)

    def blocks(self, is_page: bool) -> Iterator[Block]:
        yield (
            "Smallest size, no inventory, stationary score R*; latency 1 s, horizon "
            f"{HORIZON_DAYS} day."
        )
        yield [
            ["protocol", "θ", "ρ_g", "spread bp", "tolerance bp", "rejection", "R*", "value bp·M"],
            *map(_compared, TABLE_1, self.ours),
        ]
        yield (
            "† Differs by over 0.01 (0.1 for value). The paper cannot have used these four "
            "thresholds: they imply reject probabilities of 0.19, 0.10, 0.05 and 0.02, by "
            "Φ((θ − threshold)/ν), and it prints 0.22, 0.15, 0.10 and 0.06. Our thresholds give "
            "the ones that it prints."
        )


def table_1() -> PaperTable:
    stated = {"latency_ms": 1000, "horizon_days": HORIZON_DAYS}
    studies = (
        _example(protocol=protocol, toxicity_bp=toxicity_bp, flow_decay=flow_decay, **stated)
        for protocol, toxicity_bp, flow_decay, *_ in TABLE_1
    )
    return PaperTable(tuple(study.summary for study in studies))


def _compared(row: Published, ours: Summary) -> list[str]:
    return [
        row.protocol,
        f"{row.toxicity_bp:.1f}",
        f"{row.flow_decay:.2f}",
        _beside(ours.spread_bp, row.spread_bp),
        _beside(ours.tolerance_bp, row.tolerance_bp),
        _beside(ours.reject_probability, row.reject_probability),
        f"{ours.stationary_score:.4f}",
        _beside(ours.value, row.value, decimals=1),
    ]


def _beside(ours: float | None, theirs: float | None, decimals: int = 2) -> str:
    if ours is None or theirs is None:
        return "–"
    mark = "†" * (abs(ours - theirs) > 10**-decimals)
    return f"{ours:.{2 * decimals}f} ({theirs:.{decimals}f}){mark}"


def figures() -> Iterator[tuple[str, Plate]]:
    """Each figure under its file's stem, in the paper's order."""
    symmetric = _example()
    blind = symmetric.vary(protocol="unconstrained", flow_decay=0)
    watched = symmetric.vary(protocol="unconstrained", toxicity_decay=0.3)
    yield "01-payoff-unconstrained", payoff(blind)
    yield "02-latency", sweeps.against_latency([blind, blind.vary(protocol="firm")]).plate()
    yield "03-thresholds", inventory.thresholds([blind.vary(toxicity_decay=0.5)])
    yield "04-score", sweeps.against_score([watched]).plate()
    yield "05-flow-decay", sweeps.against_flow_decay([watched]).plate()
    yield "06-quotes", inventory.quotes(watched, Study.of(watched.config, "adiabatic"))
    yield "07-payoff-symmetric", payoff(symmetric)
    yield "08-value", inventory.value_surface(symmetric)
    simulated = symmetric.vary(flow_decay=0.01)
    run = simulate(simulated.tabulate()[0], paths=20_000, hours=2.4)
    yield "09-relaxation", monte_carlo.relaxation(simulated, run)
    yield "10-utility", monte_carlo.utility(simulated, run)


def _example(**changes: Any) -> Study:
    config = load_config(EXAMPLES / "EURUSD.toml")
    return Study.of(config.replace(inventory_limit=INVENTORY_LIMIT, max_priced_score=1, **changes))
