"""`lastlook solve`"""

import json
import time
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import click

from lastlook.errors import ConfigError

if TYPE_CHECKING:
    from lastlook.config import Config
    from lastlook.table import Summary, Table


@click.command("solve")
@click.argument("configs", metavar="CONFIG...", nargs=-1, required=True, type=Path)
@click.option("--out", required=True, type=Path, metavar="DIR", help="Folder for NAME.npz.")
@click.option(
    "--method",
    type=click.Choice(["exact", "adiabatic"]),
    default="exact",
    help="The HJB equation itself, or the paper's approximation.",
)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object for each model.")
def command(
    configs: tuple[Path, ...], out: Path, method: Literal["exact", "adiabatic"], as_json: bool
) -> None:
    """Solve each model, and write its table."""
    models = _load_all(configs, method)

    import msgspec

    from lastlook.progress import working
    from lastlook_precompute.solver.solve import solve

    for config in models:
        with working(f"Solving {config.name}", in_logs=True):
            started = time.perf_counter()
            table = solve(config, method)
            seconds = time.perf_counter() - started
        path = out / table.file_name
        table.save(path)
        if as_json:
            about = {"name": config.name, "method": method, "version": table.version}
            summary = msgspec.to_builtins(table.summary)
            click.echo(json.dumps({**about, **summary, "solve_seconds": seconds}))
        else:
            click.echo(_describe(table, path, seconds))


def _load_all(paths: tuple[Path, ...], method: str) -> list["Config"]:
    """Check every config before any work, so that a mistake in one writes no table."""
    from lastlook.config import model_key
    from lastlook.config_file import load_config
    from lastlook.table import table_file_name

    models = [load_config(path) for path in paths]

    from lastlook_precompute.solver.solve import (
        check_solvable,  # only now: SciPy takes a while to load
    )

    seen: dict[str, Path] = {}
    for path, config in zip(paths, models, strict=True):
        if (key := model_key(table_file_name(config))) in seen:
            raise ConfigError(
                f'{path}: name = "{config.name}" is taken by {seen[key]}. Give each its own name.'
            )
        seen[key] = path
        check_solvable(config, method, source=str(path))
    return models


def _describe(table: "Table", path: Path, seconds: float) -> str:
    config, summary = table.config, table.summary
    period = f"over {config.horizon_days:g} days" if config.horizon_days else "a day"
    rows = [] if table.tiers else _tier_rows(table)
    for name, tier in table.tiers.items():
        rows += [("tier", f"{name}: {tier.config.protocol}")]
        rows += [(f"  {label}", text) for label, text in _tier_rows(tier)]
    if table.tiers:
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
    if (guarded := sum(tier.summary.guard_cost or 0 for tier in table.by_tier.values())) >= 0.005:
        rows += [("spread guard", f"with any max_priced_score, costs {guarded:.2f} bp·M of that")]
    if summary.cap_cost:
        rows += [("cost of the cap", f"{summary.cap_cost:.2f} bp·M {period}")]
    if config.volatility_range_bp:
        low, high = config.volatility_range_bp
        nodes = f"{len(table.summaries)} nodes from {low:g} to {high:g} bp"
        rows += [("volatility", f"{nodes}; the figures above are at {config.volatility_bp:g}")]
    rows += [("table", f"{path}, version {table.version}")]
    kind = f"{len(table.tiers)} tiers" if len(table.tiers) > 1 else config.protocol
    title = f"{config.name}: {kind}, {table.method} method, solved in {seconds:.2f} s"
    return "\n".join((title, *(f"  {label:<17} {text}" for label, text in rows)))


def _tier_rows(table: "Table") -> list[tuple[str, str]]:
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
    return list(rows.items())


def _flow(summary: "Summary") -> str:
    volume = summary.volume_per_day or 0
    millions = f"{volume:,.0f}" if volume >= 100 else f"{volume:.3g}"
    return f"{summary.requests_per_day or 0:,.0f} requests and {millions} M filled a day"


def _duration(seconds: float) -> str:
    for unit, length in (("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.1f} {unit}"
    return f"{seconds:.3g} s"
