"""A calibration as a commented config, as JSON, and as warnings."""

import json
import math
import textwrap
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import asdict, fields
from typing import Any

import numpy as np

from lastlook_precompute.calibrate.calibration import Calibration
from lastlook_precompute.calibrate.estimate import Estimate, Interval
from lastlook_precompute.calibrate.hours import period

POOR_FIT = 0.001
_SOURCES = {"logs": "from the logs", "like": "from --like", "default": "a default"}
_MEANINGS = {
    "requests_per_day": "on each side, at zero offset and zero score",
    "price_sensitivity": "per bp of offset",
    "half_demand_bp": "the offset at which demand is halved",
    "latency_ms": "the mean from quote to request",
    "toxicity_bp": "the mean adverse move at zero offset",
    "toxicity_decay": "per bp of offset",
}


def as_toml(calibration: Calibration) -> str:
    c, feedback = calibration, calibration.demand.feedback
    chosen = f"{_SOURCES[c.settings_source]}: logs cannot tell"
    lines = [
        *_comment(
            f"Calibrated from {sum(c.counts):,} requests in {c.hours.days:.3g} open days, "
            f"{period(c.hours.bounds_ns)}. Ranges are 95% confidence intervals. Check each value "
            "marked NOT IDENTIFIED, and each default, before you quote on it."
        ),
        _line("name", c.name),
        _line("tick", c.tick.value, _SOURCES[c.tick.source]),
        *(_line(key, value, chosen) for key, value in c.settings.items()),
        "",
        *_volatility_comment(c),
        *_doubts("volatility_bp", [c.volatility_bp], None),
        _line("volatility_bp", _written(c.volatility_bp), _describe(c.volatility_bp)),
        "",
        "[ladder]",
        _line("sizes", c.sizes, f"millions; requests: {', '.join(map(str, c.counts))}"),
        "",
        *_comment(_demand_verdict(c)),
        _line("demand", c.demand.form),
    ]
    for key, estimates in c.ladder.items():
        cells = [f"{_literal(_written(estimate))}," for estimate in estimates]
        lines += ["", *_doubts(key, estimates, c.sizes), f"{key} = [  # {_MEANINGS[key]}"]
        lines += [
            f"    {cell:<{max(map(len, cells))}}  # {size:g}M: {_describe(estimate)}"
            for cell, size, estimate in zip(cells, c.sizes, estimates, strict=True)
        ]
        lines.append("]")
    lines += [
        "",
        "[reputation]",
        *(_line(key, value, chosen) for key, value in c.reputation_settings.items()),
        "",
        *_comment(_feedback_verdict(c)),
        *_doubts("flow_decay", [feedback.flow_decay], None),
        _line("flow_decay", _written(feedback.flow_decay), _describe(feedback.flow_decay)),
    ]
    return "\n".join(lines) + "\n"


def as_json(calibration: Calibration) -> dict[str, Any]:
    c, feedback = calibration, calibration.demand.feedback
    files = {"quotes": c.quoted_mids, "ticks": c.ticks}
    return {
        "name": c.name,
        "open_days": c.hours.days,
        "closed_days": c.hours.closed_days,
        "requests": c.requests,
        "reject_rate": c.reject_rate,
        **{
            name: file and {"crossed": file.crossed, "locked": file.locked, "zero": file.zero}
            for name, file in files.items()
        },
        "volatility_bp": _estimate_json(c.volatility_bp),
        "hourly_volatility_bp": c.hourly_range_bp,
        "demand": c.demand.form,
        "logistic_p_value": c.demand.logistic_p_value,
        "ladder": [
            {"size": size, "requests": c.counts[n], "fit_p_value": c.demand.sizes[n].fit_p_value}
            | {key: _estimate_json(estimates[n]) for key, estimates in c.ladder.items()}
            for n, size in enumerate(c.sizes)
        ],
        "flow_decay": _estimate_json(feedback.flow_decay),
        "feedback_p_value": feedback.p_value,
        "feedback_detected": feedback.detected,
    }


def cautions(calibration: Calibration) -> Iterator[str]:
    """What the user should read before trusting the config."""
    c = calibration
    yield from _doubt_sentences("volatility_bp", [c.volatility_bp], None)
    for key, estimates in c.ladder.items():
        yield from _doubt_sentences(key, estimates, c.sizes)
    yield from _doubt_sentences("flow_decay", [c.demand.feedback.flow_decay], None)
    for size, demand in zip(c.sizes, c.demand.sizes, strict=True):
        if demand.fit_p_value is not None and demand.fit_p_value < POOR_FIT:
            yield (
                f"{c.demand.form} demand fits {size:g}M poorly ({_p(demand.fit_p_value)}): "
                "do not trust it far from the offsets that were quoted."
            )


def _estimate_json(estimate: Estimate) -> dict[str, Any]:
    interval = dict.fromkeys(field.name for field in fields(Interval))
    return {
        "value": _written(estimate),
        "source": estimate.source,
        "identified": estimate.doubt is None,
        **(asdict(estimate.interval) if estimate.interval else interval),
        "note": estimate.doubt,
    }


def _written(estimate: Estimate) -> float:
    if estimate.source != "logs":
        return float(f"{estimate.value:.6g}")
    return _rounded(estimate.value, estimate.interval)


def _rounded(number: float, interval: Interval | None) -> float:
    """To the second digit of the standard error, but to between three and six of its own."""
    digits = 3
    if interval and number:
        ratio = abs(number) / interval.stderr if interval.stderr else math.inf
        digits = math.ceil(math.log10(min(max(ratio, 100), 1e5))) + 1
    return float(f"{number:.{digits}g}")


def _describe(estimate: Estimate) -> str:
    parts = []
    if estimate.doubt:
        parts.append(
            "NOT IDENTIFIED, "
            + ("a rough fit" if estimate.source == "logs" else _SOURCES[estimate.source])
        )
    if interval := estimate.interval:
        low, high = (_rounded(bound, interval) for bound in (interval.low, interval.high))
        allowed = f"{low:g} to {high:g}" if interval.stderr else "the same in every request"
        parts.append(f"the logs allow {allowed}" if estimate.doubt else allowed)
    return "; ".join(parts)


def _doubt_sentences(
    key: str, estimates: list[Estimate], sizes: list[float] | None
) -> Iterator[str]:
    places = defaultdict(list)
    for n, estimate in enumerate(estimates):
        if estimate.doubt:
            places[estimate.doubt].append(f"{sizes[n]:g}M" if sizes else "")
    for doubt, names in places.items():
        yield f"{key} is not identified{f' for {_join(names)}' if sizes else ''}: {doubt}."


def _join(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _doubts(key: str, estimates: list[Estimate], sizes: list[float] | None) -> list[str]:
    return [line for text in _doubt_sentences(key, estimates, sizes) for line in _comment(text)]


def _volatility_comment(c: Calibration) -> list[str]:
    if c.hourly_range_bp is None:
        return []
    low, high = c.hourly_range_bp
    lines = [f"# By the hour, volatility ran from {low:.3g} to {high:.3g}."]
    if "volatility_range_bp" not in c.settings:
        volatility = c.volatility_bp.value
        bounds = [math.floor(min(low, volatility)) or 1, math.ceil(max(high, volatility)) + 1]
        lines.append(f"# volatility_range_bp = {bounds}  # to quote on live volatility")
    return lines


def _demand_verdict(c: Calibration) -> str:
    if c.demand.logistic_p_value is None:
        return "The logs cannot tell exponential from logistic demand."
    verdict = "fits clearly" if c.demand.form == "logistic" else "does not fit clearly"
    fits = [
        f"{size:g}M {_p(demand.fit_p_value)}"
        for size, demand in zip(c.sizes, c.demand.sizes, strict=True)
        if demand.fit_p_value is not None
    ]
    return (
        f"Logistic demand {verdict} better than exponential ({_p(c.demand.logistic_p_value)}). "
        "The intervals below take the form as given. "
        f"Goodness of fit, poor below {POOR_FIT}: {', '.join(fits) or 'too few offsets to test'}."
    )


def _feedback_verdict(c: Calibration) -> str:
    feedback, rejected = c.demand.feedback, f"{c.reject_rate:.1%} of requests were rejected."
    if feedback.p_value is None:
        return rejected
    verdict = "Requests fell" if feedback.detected else "There is no clear sign that requests fell"
    return (
        f"{rejected} {verdict} after rejections, allowing for offsets and the time of day "
        f"({_p(feedback.p_value)})."
    )


def _p(p_value: float) -> str:
    return "p<0.0001" if p_value < 1e-4 else f"p={p_value:.2g}"


def _comment(text: str) -> list[str]:
    return textwrap.wrap(text, 100, initial_indent="# ", subsequent_indent="# ")


def _line(key: str, value: object, comment: str = "") -> str:
    return f"{key} = {_literal(value)}" + (f"  # {comment}" if comment else "")


def _literal(value: object) -> str:
    if isinstance(value, float):
        return np.format_float_positional(value, trim="-")
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_literal, value))}]"
    return json.dumps(value, ensure_ascii=False)
