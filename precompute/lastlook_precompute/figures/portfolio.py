"""The report on a portfolio: which pairs move each other's skew, and what sharing risk earns."""

from collections.abc import Iterable, Iterator

import numpy as np

from lastlook.errors import LastlookError
from lastlook.tables.group import PortfolioTable
from lastlook.tables.table import Floats
from lastlook_precompute.pages.page import Block, Heading, Plate, amount
from lastlook_precompute.pages.style import panels, to_png
from lastlook_precompute.simulate.desk import SimulatedDesk
from lastlook_precompute.simulate.run import run
from lastlook_precompute.solver.model.desk import DeskModel
from lastlook_precompute.solver.pair import solve_desk
from lastlook_precompute.solver.portfolio import config_apart
from lastlook_precompute.solver.results.result import portfolio_blocks

_MOST_LABELS = 30  # the pairs whose names fit along a chart's side
_MOST_NUMBERS = 6  # the pairs for which the chart has room to print each number
_MOST_EVENTS_A_PATH = 6000
_EVENTS_TIMES_TIERS = 20_000_000  # in one simulation, which keeps it to a few seconds
_WARMUP_HALF_LIVES = 3


def portfolio_contents(table: PortfolioTable, advice: Iterable[str]) -> Iterator[Block]:
    yield from portfolio_blocks(table)
    yield from (f"Warning: {sentence}" for sentence in advice)

    desk = SimulatedDesk(table)
    if len(table.tables) > 1 and desk.risk.priced is not None:
        # By value, since a million ounces of gold would dwarf every other pair's million.
        by_value = desk.risk.priced * desk.risk.rates[:, None] / desk.risk.rates
        yield from _skews([own.config.name for own in table.tables], by_value, table.config.home)
    yield Heading("Value and risk, together and apart")
    try:
        yield from _simulated(table, desk)
    except LastlookError as error:
        yield f"The simulation is left out: {error}"


def _skews(names: list[str], priced: Floats, home: str) -> Iterator[Block]:
    """`priced` is by (pair quoted, pair held): priced inventory over position, both by value."""
    others = priced - np.diag(np.diag(priced))
    with panels() as (figure, (axes,)):
        reach = max(np.abs(priced).max(), 1.0)
        image = axes.imshow(priced, cmap="RdBu", vmin=-reach, vmax=reach, aspect="auto")
        figure.colorbar(image, label=f"priced inventory (million {home})")
        axes.set(xticks=[], yticks=[])
        if len(names) <= _MOST_LABELS:
            size = "medium" if len(names) <= 12 else "xx-small"
            axes.set_xticks(range(len(names)), names, rotation=90, fontsize=size)
            axes.set_yticks(range(len(names)), names, fontsize=size)
        if len(names) <= _MOST_NUMBERS:
            for (row, column), value in np.ndenumerate(priced):
                colour = "white" if abs(value) > 0.6 * reach else "black"
                axes.text(column, row, f"{value:z.2f}", ha="center", va="center", color=colour)
        axes.set(xlabel=f"long a million {home} of this pair", ylabel="skews this pair")
        axes.grid(False)
    yield Plate(
        "Which pairs move each other's skew",
        f"A long position worth one million {home} in the column's pair skews the row's pair as "
        f"its own position would, if worth this many million {home}. A negative number skews it as "
        "a short position would. The table lists the pairs in the chart's order, with the "
        "strongest influences on each.",
        to_png(figure),
    )
    rows = [["pair", "moved most by", "then by"]]
    for name, effects in zip(names, others, strict=True):
        strongest = np.argsort(-np.abs(effects), kind="stable")[:2]
        cells = (
            f"{names[i]} {effects[i]:+.2f}" * bool(abs(effects[i]) >= 0.005) for i in strongest
        )
        rows.append([name, *cells])
    yield rows


def _simulated(table: PortfolioTable, together: SimulatedDesk) -> Iterator[Block]:
    config = table.config
    configs = (
        config_apart(config, pair).replace(volatility_range_bp=None) for pair in config.pairs
    )
    tables = [solve_desk(DeskModel.of(each))[0] for each in configs]
    events_an_hour = sum(together.events_per_day()) / 24
    slowest_hours = max(each.summary.inventory_half_life_s or 0.0 for each in tables) / 3600
    wanted_hours = max(_WARMUP_HALF_LIVES * slowest_hours, 300 / events_an_hour)
    warmup = float(f"{min(wanted_hours, _MOST_EVENTS_A_PATH / 3 / events_an_hour):.2g}")
    work = 3 * warmup * events_an_hour * len(together.clients.tiers)
    paths, days = int(np.clip(round(_EVENTS_TIMES_TIERS / work, -1), 30, 4000)), 2 * warmup / 24

    rows = [["pairs", "objective (bp·M a day)", "risk (bp·M over a day)"]]
    for name, desk in (("together", together), ("apart", SimulatedDesk(table, tables))):
        result = run(desk, paths, 2 * warmup, warmup)
        gains = (result.values - result.revaluations) / days
        objective = f"{amount(gains.mean(), 4)} ± {amount(gains.std() / np.sqrt(paths), 2)}"
        rows.append([name, objective, amount(result.risk / np.sqrt(days), 4)])
    yield (
        f"Each row is {paths:,} simulated paths of {2 * warmup:g} hours after a warm-up of "
        f"{warmup:g}, with the same correlated prices and limits. The objective is the profit less "
        "the charge for risk, ± one standard error. Risk is the standard deviation of a day's "
        "revaluation."
    )
    yield rows
    if warmup < 0.9 * _WARMUP_HALF_LIVES * slowest_hours:
        yield (
            "The slowest pair's position takes longer than this warm-up to settle, so both rows "
            "understate the risk. For longer paths, use `lastlook simulate`."
        )
