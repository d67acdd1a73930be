"""A fit beside its logs, drawn: the tail of the marks, and demand."""

from collections.abc import Iterator

import numpy as np
from matplotlib.ticker import FuncFormatter

from lastlook_precompute.calibrate.marks.law import TailShares, fit_marks
from lastlook_precompute.calibrate.output import wording
from lastlook_precompute.calibrate.tier import TierFit
from lastlook_precompute.evidence.intervals import Z_95
from lastlook_precompute.pages.page import Block, Plate
from lastlook_precompute.pages.style import BLUE, GREY, VERMILION, panels, to_png
from lastlook_precompute.solver.threads import one_blas_thread

_PLAIN = FuncFormatter(lambda value, _: np.format_float_positional(value, 6, trim="-"))


def of_tier(tier: TierFit, sizes: list[float]) -> Iterator[Block]:
    law, tail = tier.law, tier.law.tail
    verdict = wording.marks_verdict(law)
    with one_blas_thread():
        if tail is None and not tier.sample.unseen and (unwritten := fit_marks(tier.sample)):
            tail, verdict = unwritten.tail, f"{verdict} The config does not have this mixture."
    if tail:
        caption = (
            "The share of requests, accepted or not, at which the mid had moved against the dealer "
            f"by more than this. A tolerance there would reject about that share. {verdict}"
        )
        yield Plate("The tail of the marks", caption, _draw_tail(tail))
        yield wording.tail_rows(tail)
    else:
        yield f"The logs show no tail of the marks. {verdict}"
    caption = (
        "Lines are the fitted demand in the usual market. Points are the requests seen, against "
        "those at the offers of a few minutes before, with 95% intervals. "
        f"{wording.demand_verdict(tier, sizes)}"
    )
    yield Plate("Demand", caption, _draw_demand(tier, sizes))


def _draw_tail(tail: TailShares) -> bytes:
    with panels() as (figure, (axes,)):
        if np.isfinite(tail.low).all():
            low, high = 100 * tail.low, 100 * tail.high
            axes.fill_between(tail.move_bp, low, high, color=BLUE, alpha=0.15, label="95%, by days")
        axes.plot(tail.move_bp, 100 * tail.fitted, color=BLUE, label="fitted")
        axes.plot(tail.move_bp, 100 * tail.normal, "--", color=VERMILION, label="normal")
        axes.plot(tail.move_bp, 100 * tail.observed, "o", color=GREY, ms=4, label="observed")
        axes.set(xlabel="adverse move (bp)", ylabel="requests past it (%)", yscale="log")
        axes.set_ylim(100 * max(tail.observed[-1], 1e-7) / 3, 100)
        axes.yaxis.set_major_formatter(_PLAIN)
        axes.legend()
        return to_png(figure)


def _draw_demand(tier: TierFit, sizes: list[float]) -> bytes:
    with panels() as (figure, (axes,)):
        demand = tier.demand
        for rung, (offset_bp, ratio, stderr, _) in enumerate(demand.groups):
            ends_bp = np.append(offset_bp, demand.today_bp[rung] * np.array([0.75, 1.25]))
            span_bp = np.linspace(ends_bp.min(), ends_bp.max(), 50)
            (line,) = axes.plot(
                span_bp, demand.flow_at(span_bp[:, None])[:, rung], label=f"{sizes[rung]:g}M"
            )
            rate, factor = (
                ratio * demand.flow_at(offset_bp[:, None])[:, rung],
                np.exp(Z_95 * stderr),
            )
            errors = [rate - rate / factor, rate * factor - rate]
            axes.errorbar(offset_bp, rate, errors, fmt="o", ms=4, lw=1, c=line.get_color())
        axes.set(xlabel="offset (bp)", ylabel="requests a day, on each side", yscale="log")
        axes.yaxis.set_major_formatter(_PLAIN)
        figure.legend(loc="outside right upper", ncols=1 + len(sizes) // 14)
        return to_png(figure)
