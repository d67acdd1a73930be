"""One page on a user's model: the paper's views, with the protocols side by side."""

from collections.abc import Iterator, Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from lastlook.config import PROTOCOLS, Config
from lastlook.config_file import as_config
from lastlook.errors import LastlookError, SolveError
from lastlook.files import StrPath, atomic_write
from lastlook.table import Summary
from lastlook_precompute.figures import inventory, monte_carlo, sweeps
from lastlook_precompute.figures.page import Block, Rows, render_article, render_page, render_text
from lastlook_precompute.figures.payoff import payoff
from lastlook_precompute.figures.study import Study
from lastlook_precompute.simulate import simulate
from lastlook_precompute.solver.desk import Desk
from lastlook_precompute.solver.long_run import flows_under
from lastlook_precompute.solver.solve import one_blas_thread, solve_desk

_PATHS = 10_000
_REQUESTS_A_PATH = 400  # a few times the score's memory at the default smoothing


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """A model, drawn. A notebook shows the whole page, and `print` its words and tables."""

    title: str
    summary: Summary  # of the model as it is given, at its own volatility
    path: Path | None  # where the page was written
    _blocks: tuple[Block, ...]

    @property
    def html(self) -> str:
        return render_page(self.title, self._blocks).decode()

    def __repr__(self) -> str:
        return render_text(self.title, self._blocks)

    def _repr_html_(self) -> str:
        return render_article(self.title, self._blocks)


def report(config: StrPath | Mapping[str, Any] | Config, out: StrPath | None = None) -> Report:
    """Draw a model, given as `solve` takes it, and write the page to `out`, whole or not at all.

    Raises `ConfigError` or `SolveError` where `solve` would.
    """
    model, path = as_config(config), None if out is None else Path(out)
    if path and path.exists() and isinstance(config, str | PathLike) and path.samefile(config):
        raise LastlookError(f"cannot write {path}: it is the config itself. Name a new file.")
    own = Study(model.replace(volatility_range_bp=None))
    with atomic_write(path) if path else nullcontext() as file, one_blas_thread():
        title, blocks = f"{model.name}: quotes and last look", tuple(_blocks(own))
        if file:
            file.write(render_page(title, blocks))
    return Report(title, own.summary, path, blocks)


def _blocks(own: Study) -> Iterator[Block]:
    config = own.config
    yield (
        f"The model uses the {config.protocol} protocol at a volatility of "
        f"{own.summary.volatility_bp:g} bp a day. Spread, tolerance and reject probability are "
        f"those of the smallest size, {config.ladder.sizes[0]:g} M, with no inventory and at the "
        "stationary score. Value is net of the spread guard. One bp·M is "
        "100 units of the base currency."
    )
    studies = [own]
    for other in (own.vary(protocol=name) for name in PROTOCOLS if name != config.protocol):
        try:
            _ = other.summary
            studies.append(other)
        except SolveError as error:
            yield f"The {other.config.protocol} protocol is left out: {error}"
    yield _comparison(studies)
    tables = {study: solve_desk(Desk.of(study.config)) for study in studies}
    for study, (_, advice) in tables.items():
        yield from (f"With the {study.config.protocol} protocol, {line}" for line in advice)

    rejecting = [study for study in studies if study.desk.rejects]
    yield from map(payoff, rejecting)
    yield sweeps.against_latency(studies, 3 * config.ladder.latency_ms[0])
    if rejecting:
        yield inventory.thresholds(rejecting)
    yield sweeps.against_score(studies)
    yield sweeps.against_flow_decay(studies, max(2 * config.reputation.flow_decay, 0.3))
    try:
        approximate = Study(config, "adiabatic")
        yield from [
            inventory.quotes(own, approximate),
            inventory.approximation_error(own, approximate),
        ]
    except LastlookError as error:
        yield inventory.quotes(own, None)
        yield f"There is no approximation to compare. {error}"
    yield inventory.value_surface(own)

    # Firm quotes have no score to relax, so a protocol that rejects stands in.
    simulated = (rejecting or studies)[0]
    run = simulate(tables[simulated][0], paths=_PATHS, hours=_hours(simulated))
    yield f"Below are {_PATHS:,} simulated paths of the {simulated.config.protocol} protocol."
    yield monte_carlo.relaxation(simulated, run)
    yield monte_carlo.utility(simulated, run)


def _hours(study: Study) -> float:
    clean = np.zeros(1)
    a_day = flows_under(study.desk, study.controls(clean), clean, study.steps).total_requests[0, 0]
    return float(f"{np.clip(24 * _REQUESTS_A_PATH / a_day, 0.01, 2400):.2g}")


def _comparison(studies: list[Study]) -> Rows:
    days = studies[0].config.horizon_days
    value = f"value (bp·M over {days:g} days)" if days else "value (bp·M a day)"
    rows = [
        ["protocol", "spread (bp)", "tolerance (bp)", "reject probability", "reject rate", value]
    ]
    for study in studies:
        summary = study.summary
        rows.append(
            [
                study.config.protocol,
                f"{summary.spread_bp:.3f}",
                "none" if summary.tolerance_bp is None else f"{summary.tolerance_bp:.3f}",
                f"{summary.reject_probability:.1%}",
                f"{summary.reject_rate:.1%}",
                f"{summary.value - (summary.guard_cost or 0):,.1f}",
            ]
        )
    return rows
