"""A fit as a commented config."""

import json
import math
import re
import textwrap
from collections.abc import Iterator, Sequence

import numpy as np

from lastlook.sections import Marks
from lastlook_precompute.calibrate.desk import DeskFit
from lastlook_precompute.calibrate.estimate import Estimate
from lastlook_precompute.calibrate.marks.law import MarksFit
from lastlook_precompute.calibrate.output import wording
from lastlook_precompute.calibrate.output.wording import SOURCES
from lastlook_precompute.calibrate.tier import TierFit

_RANGE_MARGIN = 1.5  # above the highest trailing volatility at a request
_MEANINGS = {
    "requests_per_day": "on each side, at zero offset and zero score",
    "price_sensitivity": "per bp of offset",
    "half_demand_bp": "the offset at which demand is halved",
    "latency_ms": "the mean from quote to request",
    "toxicity_bp": "the mean adverse move at zero offset",
    "toxicity_decay": "per bp of offset",
}


def as_toml(desk: DeskFit) -> str:
    only = desk.tiers.get(None)
    chosen = f"{SOURCES[desk.settings_source]}: logs cannot tell"
    settings = (only.assumptions.choices() if only else {}) | desk.settings
    settings.pop("volatility_range_bp", None)
    counts = np.sum([tier.counts for tier in desk.tiers.values()], axis=0)
    lines = [
        *_comment(
            f"{wording.origin(desk)} Ranges are 95% confidence intervals. Check each value "
            "marked NOT IDENTIFIED, and each default, before you quote on it."
        ),
        _line("name", desk.name),
        _line("tick", desk.tick.value, SOURCES[desk.tick.source]),
        *(_line(key, value, chosen) for key, value in settings.items()),
        "",
        *_volatility_range(desk),
        *_estimate("volatility_bp", desk.volatility_bp),
        "",
        "[ladder]",
        _line("sizes", desk.sizes, f"millions; requests: {', '.join(map(str, counts))}"),
    ]
    for name, tier in desk.tiers.items():
        prefix = ""
        if name is not None:
            home = "tiers." + (name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _literal(name))
            lines += ["", f"[{home}]  # requests: {', '.join(map(str, tier.counts))}"]
            lines += [_line(*choice, chosen) for choice in tier.assumptions.choices().items()]
            lines += ["", f"[{(prefix := home + '.')}ladder]"]
        lines += ["", *_ladder(tier, desk.sizes), "", *_marks(tier.law, prefix)]
        lines += ["", f"[{prefix}reputation]", *_reputation(tier, chosen)]
    if desk.hedging:
        lines += ["", "[hedging]", *(_line(*cost, chosen) for cost in desk.hedging.items())]
    return "\n".join(lines) + "\n"


def _volatility_range(desk: DeskFit) -> Iterator[str]:
    volatility_bp, laws = desk.volatility_bp.written, [tier.law for tier in desk.tiers.values()]
    if desk.hourly_range_bp:
        yield "# By the hour, volatility ran from {:.3g} to {:.3g}.".format(*desk.hourly_range_bp)
    rows_bp = [row for law in laws if law.marks for row in law.marks.volatility_bp or ()]
    if rows_bp:
        yield "# The marks follow volatility: quote and decide with lastlook.TrailingVolatility."
    if bounds := desk.settings.get("volatility_range_bp"):
        # Calmer hours than the range would be priced with a busier hour's marks.
        bounds = [min([bounds[0], *rows_bp]), bounds[1]]
        yield _line("volatility_range_bp", bounds, "from --like, widened to suit the logs")
    elif rows_bp:
        seen_bp = max(tier.sample.volatility_bp.max(initial=0) for tier in desk.tiers.values())
        high = max(*rows_bp, _RANGE_MARGIN * seen_bp)
        bounds = [min(*rows_bp, volatility_bp), max(float(f"{high:.2g}"), volatility_bp)]
        yield _line("volatility_range_bp", bounds, "nothing is quoted above it")
    elif desk.hourly_range_bp:
        seen = (*desk.hourly_range_bp, volatility_bp)
        bounds = [math.floor(min(seen)) or 1, math.ceil(max(seen)) + 1]
        yield "# " + _line("volatility_range_bp", bounds, "to quote on live volatility")


def _ladder(tier: TierFit, sizes: list[float]) -> Iterator[str]:
    yield from _comment(wording.demand_verdict(tier, sizes))
    yield _line("demand", tier.demand.form)
    for key, estimates in tier.written_ladder.items():
        cells = [f"{_literal(estimate.written)}," for estimate in estimates]
        yield ""
        yield from _comment(*wording.doubts(key, estimates, sizes))
        yield f"{key} = [  # {_MEANINGS[key]}"
        for cell, size, estimate in zip(cells, sizes, estimates, strict=True):
            yield f"    {cell:<{max(map(len, cells))}}  # {size:g}M: {wording.describe(estimate)}"
        yield "]"


def _marks(law: MarksFit, prefix: str) -> Iterator[str]:
    yield from _comment(wording.marks_verdict(law), *wording.marks_doubts(law))
    if law.tail:
        yield "# The shares of requests that met an adverse move:"
        yield from (f"#   {row}" for row in _aligned(wording.tail_rows(law.tail), "  "))
    if law.marks:
        doubted = "NOT IDENTIFIED: " if law.doubt else ""
        yield f"[{prefix}marks]  # {doubted}the move in the latency; positive favours the dealer"
        yield from _components(law.marks)


def _components(marks: Marks) -> Iterator[str]:
    """A column for each component."""
    cells = [list(map(_literal, row)) for row in (marks.mean_bp, marks.sd_bp, *marks.weight)]
    mean_bp, sd_bp, *weight = _aligned(cells, ", ")
    yield f"mean_bp = [{mean_bp}]"
    yield f"sd_bp   = [{sd_bp}]"
    if marks.volatility_bp is None:
        yield f"weight  = [{weight[0]}]"
        return
    yield "weight = ["
    for row, volatility_bp in zip(weight, marks.volatility_bp, strict=True):
        yield f"          [{row}],  # at {volatility_bp:g}"
    yield "]"
    yield _line("volatility_bp", marks.volatility_bp, "trailing, one for each row of weights")


def _reputation(tier: TierFit, chosen: str) -> Iterator[str]:
    for key, value in tier.assumptions.reputation_settings().items():
        yield _line(key, value, chosen)
    if tier.max_priced_score is not None:
        why = "so that no client gains much by being rejected"
        yield _line("max_priced_score", tier.max_priced_score, why)
    yield ""
    yield from _comment(wording.feedback_verdict(tier))
    yield from _estimate("flow_decay", tier.demand.feedback.flow_decay)


def _estimate(key: str, estimate: Estimate) -> Iterator[str]:
    yield from _comment(*wording.doubts(key, [estimate]))
    yield _line(key, estimate.written, wording.describe(estimate))


def _aligned(rows: Sequence[Sequence[str]], separator: str) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [separator.join(map(str.rjust, row, widths)) for row in rows]


def _comment(*sentences: str) -> Iterator[str]:
    for text in sentences:
        yield from textwrap.wrap(text, 100, initial_indent="# ", subsequent_indent="# ")


def _line(key: str, value: object, comment: str = "") -> str:
    return f"{key} = {_literal(value)}" + (f"  # {comment}" if comment else "")


def _literal(value: object) -> str:
    if isinstance(value, float):
        return np.format_float_positional(value, trim="-")
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_literal, value))}]"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
