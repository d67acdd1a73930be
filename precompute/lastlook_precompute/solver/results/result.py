"""What `lastlook solve` says of a table. The report opens with the same rows."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import msgspec

from lastlook.config.model import Config
from lastlook.tables.group import AnyTable, PortfolioTable
from lastlook.tables.summary import Summary
from lastlook.tables.table import Table
from lastlook_precompute.pages.page import Block, amount, quantity, span
from lastlook_precompute.pages.result import Result

# How each key of a `Summary` is headed and written.
_FIGURES: dict[str, tuple[str, Callable[[float], str]]] = {
    "spread_bp": ("spread (bp)", "{:.4f}".format),
    "tolerance_bp": ("tolerance (bp)", "{:.4f}".format),
    "reject_probability": ("reject probability", "{:.2%}".format),
    "reject_rate": ("reject rate", "{:.2%}".format),
    "stationary_score": ("stationary score", "{:.4f}".format),
    "shadow_price": ("cap's shadow price (bp·M)", amount),
    "requests_per_day": ("requests a day", amount),
    "volume_per_day": ("filled (M a day)", amount),
    "markout_cost": ("mark-outs (bp·M a day)", amount),
    "value": ("value (bp·M)", lambda value: amount(value, 5)),
    "guard_cost": ("lost to the spread guard (bp·M)", "{:,.2f}".format),
    "cap_cost": ("cost of the caps (bp·M)", amount),
    "typical_inventory": ("typical position (M)", amount),
    "inventory_half_life_s": ("its half-life (minutes)", lambda seconds: amount(seconds / 60)),
    "hedge_band": ("hedged beyond (M)", "{:g}".format),
    "hedged_share": ("share hedged", "{:.1%}".format),
}
HEADLINES = ("spread_bp", "tolerance_bp", "reject_probability", "reject_rate")
_OF_A_TIER = (*HEADLINES, "stationary_score", "shadow_price", "requests_per_day", "volume_per_day")


class SolveResult(Result, msgspec.Struct, frozen=True, eq=False):
    table: AnyTable
    method: str
    seconds: float

    @property
    def title(self) -> str:
        return f"{self.table.config.name}: {self.method} method, solved in {self.seconds:.2f} s"

    def blocks(self, is_page: bool) -> Iterator[Block]:
        table = self.table
        return _pair_blocks(table) if isinstance(table, Table) else portfolio_blocks(table)

    def as_dict(self) -> dict[str, Any]:
        table, figures = self.table, msgspec.to_builtins(self.table.summary)
        for pair, own in zip(figures.get("pairs", {}).values(), table.tables, strict=False):
            pair["summary"] = msgspec.to_builtins(own.summary)
        about = {"name": table.config.name, "method": self.method, "version": table.version}
        return {**about, **figures, "solve_seconds": self.seconds}


def summary_rows(heading: str, summaries: Mapping[str, Summary], *keys: str) -> list[list[str]]:
    """A row for each summary, and a column for each key that is not None or 0 in them all."""
    columns = [[heading, *summaries]]
    for key in keys:
        (label, write), figures = _FIGURES[key], [getattr(s, key) for s in summaries.values()]
        if any(figures) or key == "reject_rate":
            columns.append([label, *("–" if each is None else write(each) for each in figures)])
    return _transposed(columns)


def legend(config: Config) -> str:
    period = f"over {config.horizon_days:g} days" if config.horizon_days else "for a day"
    return (
        f"The volatility is {config.volatility_bp:g} bp a day. Spread, tolerance and reject "
        f"probability are those of the smallest size, {quantity(config.sizes[0])}, with no "
        f"inventory and at the stationary score. Value is {period}, and one bp·M is 100 of the "
        "base currency."
    )


def _pair_blocks(table: Table) -> Iterator[Block]:
    config, desk = table.config, table.summary
    tiers = {
        f"{name} ({own.config.protocol})" if name else own.config.protocol: own.summary
        for name, own in table.by_tier.items()
    }
    yield _transposed(summary_rows("", tiers | ({"all": desk} if desk.tiers else {}), *_OF_A_TIER))
    of_the_desk = (key for key in _FIGURES if key not in _OF_A_TIER)
    yield _transposed(summary_rows("", {"desk": desk}, *of_the_desk))
    yield legend(config)
    if bounds := config.volatility_range_bp:
        yield f"The table has {len(table.summaries)} volatilities, from {span(bounds, 'g')} bp."


def portfolio_blocks(table: PortfolioTable) -> Iterator[Block]:
    """Each pair's value with the risk shared, and with the pairs solved apart."""
    config, summary = table.config, table.summary
    yield (
        f"The pairs share the risk of {', '.join(config.currencies)} against {config.home}, which "
        f"earns {summary.value - summary.value_apart:.2f} over each pair skewing and hedging on "
        f"its own position alone. Values are in bp·M of {config.home} a day, and one bp·M is 100 "
        f"{config.home}. A spread is that of the smallest size, with no exposure."
    )
    rows = [["pair", "value together", "value apart", "gain", "spread (bp)", "reject rate"]]
    for own, pair in zip(table.tables, summary.pairs.values(), strict=True):
        spreads = span([tier.spread_bp for tier in own.summary.by_tier.values()], ".4f")
        values = _compared(pair.value, pair.value_apart)
        rows.append([own.config.name, *values, spreads, f"{own.summary.reject_rate:.2%}"])
    yield [*rows, ["all", *_compared(summary.value, summary.value_apart), "", ""]]


def _compared(together: float, apart: float) -> list[str]:
    change = f"{together / apart - 1:+z.1%}" if apart > 0 else ""
    return [amount(together, 5), amount(apart, 5), change]


def _transposed(rows: list[list[str]]) -> list[list[str]]:
    return [list(column) for column in zip(*rows, strict=True)]
