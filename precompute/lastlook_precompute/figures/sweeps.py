"""The smallest size's spread and reject probability, against one thing at a time."""

from collections.abc import Sequence

import numpy as np

from lastlook.table import Floats
from lastlook_precompute.figures.study import Study
from lastlook_precompute.figures.style import GREEN, Plate, panels, to_png

Curves = Sequence[tuple[Study, tuple[Floats, Floats]]]


def against_latency(studies: Sequence[Study], longest_ms: float) -> Plate:
    """Every size's latency is scaled together. The first study is the one described."""
    first = studies[0]
    shares = np.array(first.config.ladder.latency_ms) / first.config.ladder.latency_ms[0]
    latencies = longest_ms * np.array([0.01, *np.linspace(0, 1, 16)[1:]])
    changes = [{"latency_ms": np.maximum(ms * shares, 1e-3).tolist()} for ms in latencies]
    curves = [(study, study.sweep(changes)) for study in studies]
    harmless = first.vary(protocol="firm", toxicity_bp=0).summary.spread_bp
    return Plate(
        "Spread and rejection against latency",
        _sentence(curves[0], "the latency", latencies, " ms"),
        _draw(latencies, "latency (ms)", curves, harmless),
    )


def against_score(studies: Sequence[Study]) -> Plate:
    scores = np.linspace(0, 1, 101)
    curves = [(study, study.by_score(scores)) for study in studies]
    return Plate(
        "Spread and rejection against the score",
        _sentence(curves[0], "the score", scores),
        _draw(scores, "rejection score R (0 to 1)", curves),
    )


def against_flow_decay(studies: Sequence[Study], strongest: float) -> Plate:
    decays = strongest * np.linspace(0, 1, 11) ** 1.5
    changes = [{"flow_decay": float(decay)} for decay in decays]
    curves = [(study, study.sweep(changes)) for study in studies]
    return Plate(
        "Spread and rejection against the strength of feedback",
        _sentence(curves[0], "flow_decay", decays),
        _draw(decays, "flow_decay ρ_g (per unit of score)", curves),
    )


def _draw(x: Floats, label: str, curves: Curves, harmless_bp: float | None = None) -> bytes:
    with panels(2) as (figure, (spreads, rejections)):
        for study, (spread_bp, reject_probability) in curves:
            study.draw(spreads, x, spread_bp)
            study.draw(rejections, x, 100 * reject_probability)
        if harmless_bp is not None:
            spreads.axhline(harmless_bp, color=GREEN, ls="-.", lw=1.5, label="firm, no toxicity")
        spreads.set(xlabel=label, ylabel="spread of the smallest size (bp)")
        rejections.set(xlabel=label, ylabel="its requests rejected (%)")
        if rejections.get_ylim()[1] < 0.1:
            rejections.set_ylim(-0.005, 0.1)
        figure.legend(*spreads.get_legend_handles_labels(), loc="outside upper center", ncols=4)
        return to_png(figure)


def _sentence(
    curve: tuple[Study, tuple[Floats, Floats]], what: str, x: Floats, unit: str = ""
) -> str:
    study, (spread_bp, rejected) = curve
    first, last = np.flatnonzero(np.isfinite(spread_bp))[[0, -1]]
    gaps = " The model has no solution where a line breaks." if np.isnan(spread_bp).any() else ""
    return (
        f"As {what} goes from {x[first]:g} to {x[last]:g}{unit}, the {study.config.protocol} "
        f"spread goes from {spread_bp[first]:.2f} to {spread_bp[last]:.2f} bp, and rejections "
        f"from {rejected[first]:.1%} to {rejected[last]:.1%}.{gaps}"
    )
