"""What `lastlook solve` prints about a table."""

from pathlib import Path
from typing import Any

import msgspec

from lastlook.tables.group import PortfolioTable
from lastlook.tables.summary import Summary
from lastlook.tables.table import Table
from lastlook.text.tabular import text_table

Rows = list[tuple[str, str]]


def figures(table: Table | PortfolioTable) -> dict[str, Any]:
    """The summary as JSON values. Each pair of a portfolio also has its own table's summary."""
    values: dict[str, Any] = msgspec.to_builtins(table.summary)
    if isinstance(table, PortfolioTable):
        for pair, own in zip(values["pairs"].values(), table.tables, strict=True):
            pair["summary"] = figures(own)
    return values


def as_text(table: Table | PortfolioTable, path: Path, seconds: float) -> str:
    name, solved = table.config.name, f"solved in {seconds:.2f} s"
    saved = ("table", f"{path}, version {table.version}")
    if isinstance(table, Table):
        title = f"{name}: {_kind(table)}, {table.method} method, {solved}"
        return f"{title}\n{_aligned([*_desk_rows(table), saved])}"
    summary, count = table.summary, len(table.tables)
    earned = summary.value - summary.value_apart
    rows = [
        ("value", f"{summary.value:.2f} bp·M of {table.config.home} a day"),
        ("pairs apart", f"{summary.value_apart:.2f}"),
        ("sharing the risk", f"earns {earned:.2f}, or {earned / abs(summary.value_apart):.1%}"),
    ]
    title = f"{name}: a portfolio of {count} pair{'s' * (count > 1)}, {solved}"
    return f"{title}\n{_pairs(table)}\n{_aligned([*rows, saved])}"


def _pairs(portfolio: PortfolioTable) -> str:
    headings = ("pair", "quotes", "spread bp", "rejects", "M a day", "risk aversion", "axis ±M")
    rows = [(*headings, "value", "apart", "guard cost")]
    for table, (name, pair) in zip(portfolio.tables, portfolio.summary.pairs.items(), strict=True):
        summary = table.summary
        spreads_bp = [tier.spread_bp for tier in summary.by_tier.values()]
        rows += [
            (
                name,
                _kind(table),
                " to ".join(dict.fromkeys(f"{end(spreads_bp):.4f}" for end in (min, max))),
                f"{summary.reject_rate:.2%}",
                _millions(summary.volume_per_day or 0),
                f"{pair.risk_aversion:.3g}",
                f"{pair.inventory_limit:g}",
                f"{pair.value:.2f}",
                f"{pair.value_apart:.2f}",
                f"{(summary.guard_cost or 0) * portfolio.config.rate(name[:3]):.2f}",
            )
        ]
    return text_table(rows, indent="  ", left_columns=2)


def _desk_rows(table: Table) -> Rows:
    config, summary = table.config, table.summary
    period = f"over {config.horizon_days:g} days" if config.horizon_days else "a day"
    rows = [row for name, tier in table.by_tier.items() for row in _tier_rows(name, tier)]
    if len(table.by_tier) > 1:
        rows += [("all tiers", f"rejects {summary.reject_rate:.2%}; {_flow(summary)}")]
    if summary.typical_inventory and summary.inventory_half_life_s:
        position = f"typically {summary.typical_inventory:.3g} M, long or short"
        halving = f"half is gone in {_duration(summary.inventory_half_life_s)}"
        rows += [("position", f"{position}; {halving}")]
    if summary.hedge_band is not None:
        share = f"{summary.hedged_share or 0:.1%} of the clients' volume"
        rows += [("hedging", f"beyond {summary.hedge_band:g} M; {share}")]
    if summary.markout_cost:
        rows += [("mark-outs", f"cost {summary.markout_cost:.2f} bp·M a day, counted in the value")]
    rows += [("value", f"{summary.value:.2f} bp·M {period}")]
    if (guarded := summary.guard_cost or 0) >= 0.005:
        rows += [("spread guard", f"costs {guarded:.2f} bp·M of that, for {_guard_rules(table)}")]
    if summary.cap_cost:
        rows += [("cost of the cap", f"{summary.cap_cost:.2f} bp·M {period}")]
    if config.volatility_range_bp:
        low, high = config.volatility_range_bp
        nodes = f"{len(table.summaries)} nodes from {low:g} to {high:g} bp"
        rows += [("volatility", f"{nodes}; the figures above are at {config.volatility_bp:g}")]
    return rows


def _tier_rows(name: str | None, table: Table) -> Rows:
    config, summary = table.config, table.summary
    tolerance = "none" if summary.tolerance_bp is None else f"{summary.tolerance_bp:.4f} bp"
    rows = {
        f"size {config.ladder.sizes[0]:g}, flat": f"spread {summary.spread_bp:.4f} bp, "
        f"tolerance {tolerance}, rejects {summary.reject_probability:.2%}",
        "long run": f"rejects {summary.reject_rate:.2%} of all requests, "
        f"stationary score {summary.stationary_score:.4f}",
    }
    if summary.volume_per_day:
        rows["flow"] = _flow(summary)
    if summary.shadow_price:
        rows["reject-rate cap"] = f"shadow price {summary.shadow_price:.4f} bp·M a rejection"
    elif config.max_reject_rate:
        rows["reject-rate cap"] = "does not bind"
    if name is None:
        return list(rows.items())
    return [("tier", f"{name}: {config.protocol}"), *((f"  {a}", b) for a, b in rows.items())]


def _kind(table: Table) -> str:
    first, *later = table.config.by_tier.values()
    return f"{1 + len(later)} tiers" if later else first.protocol


def _guard_rules(table: Table) -> str:
    """The rules in force, whose cost is given together."""
    tiers = table.config.by_tier.values()
    in_force = {
        "min_offset_bp": any(tier.min_offset_bp is not None for tier in tiers),
        "min_spread_bp": any(tier.min_spread_bp for tier in tiers),
        "max_priced_score": any(tier.reputation.max_priced_score is not None for tier in tiers),
    }
    keys = ", ".join(key for key, is_set in in_force.items() if is_set)
    return f"{keys}{' and ' * bool(keys)}ladders neither crossed nor inverted"


def _flow(summary: Summary) -> str:
    volume = _millions(summary.volume_per_day or 0)
    return f"{summary.requests_per_day or 0:,.0f} requests and {volume} M filled a day"


def _millions(volume: float) -> str:
    return f"{volume:,.0f}" if volume >= 100 else f"{volume:.3g}"


def _duration(seconds: float) -> str:
    for unit, length in (("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.1f} {unit}"
    return f"{seconds:.3g} s"


def _aligned(rows: Rows) -> str:
    return text_table(rows, indent="  ", left_columns=2)
