"""The smallest size's spread and reject probability, against one thing at a time.

A sweep has nine points, each solved to within 0.0005 bp, with other tiers' scores and the prices of
their caps held still.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import PchipInterpolator

from lastlook.config.sections import MIN_SD_BP
from lastlook.errors import SolveError
from lastlook.tables.table import BID, Floats
from lastlook_precompute.figures.captions import BP, PERCENT, course
from lastlook_precompute.figures.study import Study
from lastlook_precompute.pages.page import Plate
from lastlook_precompute.pages.style import GREEN, hide_noise, legend_above, panels, to_png
from lastlook_precompute.solver.grids.inventory import InventoryGrid
from lastlook_precompute.solver.methods.cap import meet_cap
from lastlook_precompute.solver.methods.exact import Guess, solve_exact
from lastlook_precompute.solver.methods.solution import FLAT, Solution, served
from lastlook_precompute.solver.model.desk import DeskModel
from lastlook_precompute.solver.model.hamiltonian import outcome_under
from lastlook_precompute.solver.results.advice import NEXT_TO_NO_REJECTIONS

_POINTS = 9
_NOISE = 2e-3  # a spread that changes by less than this share of 1/κ is not drawn


@dataclass(frozen=True)
class Sweep:
    """One curve for each study."""

    what: str
    unit: str
    label: str  # of the x axis
    x: Floats
    studies: Sequence[Study]
    curves: Floats  # by (study, spread or reject probability, x); NaN where there is no solution
    harmless_bp: float | None = None  # the firm spread without toxicity

    def block(self) -> Plate | str:
        """The figure, or a sentence where it would show nothing."""
        spreads = self.curves[:, 0]
        if np.isnan(spreads).all():
            return f"There is no figure against {self.what}: those variants did not solve."
        moved = np.fmax.reduce(spreads, axis=1) - np.fmin.reduce(spreads, axis=1)
        if self._shows_rejections or (moved > self._noise_bp).any():
            return self.plate()
        solved = self.x[np.isfinite(spreads).any(axis=0)]
        return (
            f"As {self.what} goes from {solved[0]:.3g} to {solved[-1]:g}{self.unit}, the spread "
            "does not change, so there is no figure of it."
        )

    def plate(self) -> Plate:
        with panels(1 + self._shows_rejections) as (figure, (spreads, *rejections)):
            for study, (spread_bp, rejected) in zip(self.studies, self.curves, strict=True):
                study.draw(spreads, *_smooth(self.x, spread_bp))
                for axes in rejections:
                    study.draw(axes, *_smooth(self.x, 100 * rejected))
                    axes.set(xlabel=self.label, ylabel="its requests rejected (%)")
            if harmless_bp := self.harmless_bp:
                spreads.axhline(harmless_bp, c=GREEN, ls="-.", lw=1.5, label="firm, no toxicity")
            spreads.set(xlabel=self.label, ylabel="spread of the smallest size (bp)")
            hide_noise(spreads, 20 * self._noise_bp)
            legend_above(figure, spreads)
        title = f"Spread{' and rejection' if rejections else ''} against {self.what}"
        return Plate(title, self._caption(), to_png(figure))

    @property
    def _shows_rejections(self) -> bool:
        return bool((self.curves[:, 1] >= NEXT_TO_NO_REJECTIONS).any())

    @property
    def _noise_bp(self) -> float:
        return _NOISE * min(study.natural_offset_bp for study in self.studies)

    def _caption(self) -> str:
        solved = np.isfinite(self.curves[:, 0])
        low, high = self.x[solved.any(axis=0)][[0, -1]]
        changes = [
            _describe(study, curve[:, points])
            for study, curve, points in zip(self.studies, self.curves, solved, strict=True)
            if points.any()
        ]
        caption = (
            f"As {self.what} goes from {low:.3g} to {high:g}{self.unit}: {'; '.join(changes)}."
        )
        if self.studies[0].tier:
            caption += " Each line changes its own tier alone."
        return caption + ("" if solved.all() else " A line stops where no solution was found.")


def _describe(study: Study, curve: Floats) -> str:
    spread_bp, rejected = curve
    text = f"the spread of {study.subject} {course(spread_bp, BP)}"
    if rejected.max() >= NEXT_TO_NO_REJECTIONS:
        text += f", and its share rejected {course(rejected, PERCENT)}"
    return text


def against_score(studies: Sequence[Study]) -> Sweep:
    scores = np.linspace(0, 1, 101)
    curves = np.array([_headline(study.solution, scores) for study in studies])
    return Sweep("the score", "", "rejection score R (0 to 1)", scores, studies, curves)


def against_latency(studies: Sequence[Study]) -> Sweep:
    """For normal marks. Every size's latency is scaled together."""

    def change(desk: DeskModel, ms: float) -> DeskModel:
        own = np.array(desk.config.ladder.latency_ms)
        latency_ms = np.clip(ms * own / own[0], 1e-3, 1e9)
        return replace(desk, config=desk.config.replace(latency_ms=latency_ms))

    first, longest = studies[0], max(study.config.ladder.latency_ms[0] for study in studies)
    latencies = 3 * longest * np.linspace(0.1, 1, _POINTS) ** 2
    curves = _curves(studies, latencies, change, moves_firm=False)
    sweep = Sweep("the latency", " ms", "latency (ms)", latencies, studies, curves)
    if first.tier:
        return sweep
    harmless = first.config.replace(protocol="firm", toxicity_bp=0, max_reject_rate=None)
    spread_bp = float(_curve(first, np.zeros(1), lambda *_: DeskModel.of(harmless))[0, 0])
    return replace(sweep, harmless_bp=spread_bp if np.isfinite(spread_bp) else None)


def against_moves(studies: Sequence[Study]) -> Sweep:
    """For `[marks]`, which ignore the latency: against σ if their weights depend on it."""
    marks = studies[0].config.marks
    if marks and (rows := marks.volatility_bp or ())[1:] and not studies[0].tier:
        x = np.geomspace(rows[0], rows[-1], _POINTS)
        curves = _curves(studies, x, lambda desk, bp: replace(desk, volatility_bp=bp))
        return Sweep("the volatility", " bp a day", "volatility (bp a day)", x, studies, curves)

    def change(desk: DeskModel, factor: float) -> DeskModel:
        own = desk.config.marks
        assert own
        scaled = {
            "mean_bp": tuple(factor * mean for mean in own.mean_bp),
            "sd_bp": tuple(sd and max(factor * sd, MIN_SD_BP) for sd in own.sd_bp),
        }
        config = desk.config.model_copy(update={"marks": own.model_copy(update=scaled)})
        return replace(desk, config=config)

    x, label = np.linspace(0.25, 2.25, _POINTS), "every move, as a multiple of the config's"
    curves = _curves(studies, x, change)
    return Sweep("the size of the moves", " times the config's", label, x, studies, curves)


def against_flow_decay(studies: Sequence[Study]) -> Sweep:
    def change(desk: DeskModel, decay: float) -> DeskModel:
        return replace(desk, config=desk.config.replace(flow_decay=decay))

    strongest = np.clip(2 * max(study.config.reputation.flow_decay for study in studies), 0.3, 100)
    decays = strongest * np.linspace(0, 1, _POINTS) ** 2
    curves = _curves(studies, decays, change, moves_firm=False)
    return Sweep("flow_decay", "", "flow_decay ρ_g (per unit of score)", decays, studies, curves)


def _curves(
    studies: Sequence[Study],
    x: Floats,
    change: Callable[[DeskModel, float], DeskModel],
    *,
    moves_firm: bool = True,
) -> Floats:
    return np.array(
        [
            _curve(study, x, change)
            if study.desk.rejects or moves_firm
            else np.outer((study.summary.spread_bp, 0.0), np.ones(x.size))
            for study in studies
        ]
    )


def _curve(study: Study, x: Floats, change: Callable[[DeskModel, float], DeskModel]) -> Floats:
    """Solve each point roughly from the last, with other tiers at their stationary scores.

    A failure is slow to find, so the line ends at the first one that follows a success.
    """
    own, grid = study.exact, InventoryGrid.for_sketch(study.model, study.summary.typical_inventory)
    guess = Guess(grid, own.grid.at(grid.steps).read(own.value_function), own.gain)
    curve, desk = np.full((2, x.size), np.nan), own.desk
    for place, at in enumerate(x.tolist()):
        try:
            changed = change(replace(own.desk, shadow_price=desk.shadow_price), at)
            found = meet_cap(solve_exact(replace(changed, is_sketch=True), guess))
        except SolveError:
            if np.isfinite(curve).any():
                break
            continue
        curve[:, place] = _headline(found, np.array([found.stationary_score]))[:, 0]
        guess, desk = Guess.of(found)._replace(least_nodes=1), found.desk
    return curve


def _headline(solution: Solution, scores: Floats) -> Floats:
    """The smallest size's spread and reject probability at zero inventory."""
    controls, _ = served(solution, scores, FLAT)
    rejected = 1 - outcome_under(solution.desk, controls).accept_probability
    return np.array([2 * controls.offset_bp[0, BID, 0], np.maximum(rejected[0, BID, 0], 0.0)])


def _smooth(x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """A curve through the solved points, which never overshoots them."""
    x, y = x[np.isfinite(y)], y[np.isfinite(y)]
    if x.size < 2:
        return x, y
    fine = np.union1d(x, np.linspace(x[0], x[-1], 200))
    return fine, PchipInterpolator(x, y)(fine)
