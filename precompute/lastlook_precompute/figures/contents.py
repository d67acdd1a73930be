"""What a report shows. Its lines are the model's tiers or, without tiers, the three protocols."""

from collections.abc import Iterator, Sequence

import numpy as np

from lastlook.config.protocols import PROTOCOLS
from lastlook.errors import LastlookError, SolveError
from lastlook.tables.table import Table
from lastlook_precompute.figures import inventory, monte_carlo, sweeps, whole_desk
from lastlook_precompute.figures.payoff import payoff
from lastlook_precompute.figures.study import Study
from lastlook_precompute.pages.page import Block, Heading, Rows
from lastlook_precompute.pages.style import amount
from lastlook_precompute.simulate import simulate
from lastlook_precompute.solver.methods.adiabatic import not_covered
from lastlook_precompute.solver.results.advice import NEXT_TO_NO_REJECTIONS

_PATHS = 4000
_REQUESTS_A_PATH = 400  # a few times the score's memory at the default smoothing
_MOST_HEDGES_A_REQUEST = 10  # small lots would make the simulation slow


def contents(own: Study) -> Iterator[Block]:
    model = own.model
    table, advice = own.tabulate()
    yield _introduction(own)
    studies = own.tiers
    for name in () if model.tiers else (name for name in PROTOCOLS if name != model.protocol):
        try:
            studies.append(own.vary(protocol=name))
        except SolveError as error:
            yield f"The {name} protocol is left out: {error}"
    yield _headlines(studies)
    yield from (f"Warning: {sentence}" for sentence in advice)

    if model.tiers:
        yield from whole_desk.ladders(studies)
    if any(any(study.config.ladder.markout_bp) for study in studies):
        yield from _markouts(studies)
    if model.hedging:
        yield whole_desk.hedge(own)
    if model.hedging or len(own.tiers) > 1:
        yield from whole_desk.earnings(own)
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


def _introduction(own: Study) -> str:
    model, count = own.model, len(own.tiers)
    opening = f"The model uses the {own.config.protocol} protocol"
    if model.tiers:
        opening = f"The desk has {count} tier{'s' * (count > 1)} on one inventory, and a value of "
        opening += f"{amount(own.net_value, 5)} {_value_unit(own)},"
    return (
        f"{opening} at a volatility of {model.volatility_bp:g} bp a day. Spread, tolerance and "
        f"reject probability are those of the smallest size, {model.ladder.sizes[0]:g} M, with no "
        "inventory and at the stationary score. Value is net of the spread guard and of "
        "max_priced_score. One bp·M is 100 units of the base currency."
    )


def _value_unit(study: Study) -> str:
    days = study.model.horizon_days
    return f"bp·M over {days:g} days" if days else "bp·M a day"


def _headlines(studies: Sequence[Study]) -> Rows:
    first = studies[0]
    headings = ["spread (bp)", "tolerance (bp)", "reject probability", "reject rate"]
    last = "volume (M a day)" if first.tier else f"value ({_value_unit(first)})"
    rows = [["tier" if first.tier else "protocol", *headings, last]]
    for study in studies:
        summary = study.summary
        rows.append(
            [
                f"{study.name} ({study.config.protocol})" if study.tier else study.name,
                f"{summary.spread_bp:.3f}",
                "none" if summary.tolerance_bp is None else f"{summary.tolerance_bp:.3f}",
                f"{summary.reject_probability:.1%}",
                f"{summary.reject_rate:.1%}",
                amount(summary.volume_per_day or 0) if study.tier else amount(study.net_value, 5),
            ]
        )
    return rows


def _markouts(studies: Sequence[Study]) -> Iterator[Block]:
    yield Heading("What mark-outs cost")
    yield (
        "After a fill the mid goes on moving against the dealer, on average by the mark-out. The "
        "quotes are wider to pay for it, and every value on this page is net of this cost."
    )
    rows = [["tier" if studies[0].tier else "protocol", "mark-out (bp)", "cost (bp·M a day)"]]
    for study in studies:
        markouts_bp = study.config.ladder.markout_bp
        ends = dict.fromkeys(f"{end(markouts_bp):g}" for end in (min, max))
        rows.append([study.name, " to ".join(ends), amount(study.summary.markout_cost or 0)])
    yield rows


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
            rough = Study.of(own.model, "adiabatic")
            return [inventory.quotes(own, rough), inventory.approximation_error(own, rough)]
        except SolveError as error:
            reason = str(error)
    return [inventory.quotes(own, None), f"There is no approximation to compare: {reason}"]


def _simulation(study: Study, table: Table | None) -> list[Block]:
    model, run = study.model, study.exact.long_run
    if (
        run.hedged
        > _MOST_HEDGES_A_REQUEST * run.requests * model.hedge_steps * model.inventory_step
    ):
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
