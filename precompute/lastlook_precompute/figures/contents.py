"""What a report shows. Its lines are the model's tiers or, without tiers, the three protocols."""

from collections.abc import Iterator, Sequence

import numpy as np
from msgspec.structs import replace

from lastlook.config.protocols import PROTOCOLS
from lastlook.errors import LastlookError, SolveError
from lastlook.tables.table import Table
from lastlook_precompute.figures import inventory, monte_carlo, sweeps, whole_desk
from lastlook_precompute.figures.payoff import payoff
from lastlook_precompute.figures.study import Study
from lastlook_precompute.pages.page import Block, amount
from lastlook_precompute.simulate import simulate
from lastlook_precompute.solver.methods.adiabatic import not_covered
from lastlook_precompute.solver.results.advice import NEXT_TO_NO_REJECTIONS
from lastlook_precompute.solver.results.result import HEADLINES, legend, summary_rows

_PATHS = 4000
_REQUESTS_A_PATH = 400  # a few times the score's memory at the default smoothing
_MOST_HEDGES_A_REQUEST = 10  # small lots would make the simulation slow


def contents(own: Study) -> Iterator[Block]:
    model = own.model
    table, advice = own.tabulate()
    studies = own.tiers
    for name in [name for name in PROTOCOLS if not model.tiers and name != model.protocol]:
        try:
            studies.append(own.vary(protocol=name))
        except SolveError as error:
            yield f"The {name} protocol is left out: {error}"
    yield from _headlines(own, studies)
    yield from (f"Warning: {sentence}" for sentence in advice)

    if model.tiers:
        yield from whole_desk.ladders(studies)
    if model.market:
        yield whole_desk.widening(own.tiers, table)
    if model.hedging:
        yield whole_desk.hedge(own)
        yield whole_desk.hedging_gain(own)
    yield from _last_look(studies)
    if model.tiers:
        yield from (inventory.quotes(tier, None) for tier in studies)
        return
    yield from _quotes(own)
    if own.desk.score_matters:
        yield inventory.value_surface(own)
    # Firm quotes have no score to relax, so a protocol that rejects stands in.
    simulated = own if own.desk.rejects else studies[-1]
    if simulated.has_rejections:
        try:
            yield from _simulation(simulated, table if simulated is own else None)
        except LastlookError as error:
            yield f"The simulation is left out: {error}"


def _headlines(own: Study, studies: Sequence[Study]) -> Iterator[Block]:
    if own.model.tiers:
        lines = {f"{study.name} ({study.config.protocol})": study.summary for study in studies}
        yield summary_rows("tier", lines, *HEADLINES, "volume_per_day", "markout_cost")
        opening = f"The tiers share one inventory, and a value of {amount(own.net_value, 5)} bp·M"
    else:
        lines = {study.name: replace(study.summary, value=study.net_value) for study in studies}
        yield summary_rows("protocol", lines, *HEADLINES, "value", "markout_cost")
        opening = f"The model uses the {own.config.protocol} protocol"
    yield (
        f"{opening}. {legend(own.model)} Every value is net of the spread guard, and of mark-outs: "
        "what fills lose as the mid goes on moving against the dealer."
    )


def _last_look(studies: Sequence[Study]) -> Iterator[Block]:
    rejecting = [study for study in studies if study.desk.rejects]
    if rejecting and not any(study.has_rejections for study in studies):
        yield (
            f"Under {NEXT_TO_NO_REJECTIONS:.1%} of requests are rejected on every line of the "
            "table, so last look adds next to nothing here, and nothing is simulated."
        )
        if not rejecting[0].tier:
            del rejecting[1:]  # the other protocol's figures would be the same
    yield from map(payoff, rejecting)
    normal = [study for study in studies if not study.config.marks]
    if any(study.desk.rejects for study in normal):
        yield sweeps.against_latency(normal).block()
    if fitted := [study for study in studies if study.config.marks]:
        yield sweeps.against_moves(fitted).block()
    for first in range(0, len(rejecting), 2):
        yield inventory.thresholds(rejecting[first : first + 2])
    if any(study.desk.score_matters for study in studies):
        yield sweeps.against_score(studies).block()
    if rejecting:
        yield sweeps.against_flow_decay(studies).block()


def _quotes(own: Study) -> list[Block]:
    """Beside the adiabatic approximation, where there is one."""
    if reason := not_covered(own.model):
        reason = reason.partition(" Use ")[0]  # the advice is for `solve`
    else:
        try:
            return [inventory.quotes(own, Study.of(own.model, "adiabatic"))]
        except SolveError as error:
            reason = str(error)
    return [inventory.quotes(own, None), f"There is no approximation to compare: {reason}"]


def _simulation(study: Study, table: Table | None) -> list[Block]:
    model, run = study.model, study.exact.long_run
    if run.hedged > _MOST_HEDGES_A_REQUEST * run.requests * model.hedge_lot:
        return ["This desk hedges in too many lots to simulate here. Use `lastlook simulate`."]
    hours = float(f"{np.clip(24 * _REQUESTS_A_PATH / run.requests, 1e-4, 2400):.2g}")
    paths = simulate(table or study.tabulate()[0], paths=_PATHS, hours=hours)
    if not paths.reject_rate:
        return []
    return [
        f"Below are {_PATHS:,} simulated paths of the {study.name} protocol.",
        monte_carlo.relaxation(study, paths),
        monte_carlo.utility(study, paths),
    ]
