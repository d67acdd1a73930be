"""The steps from three logs to every value of a config: first the desk's, then each tier's."""

import logging
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lastlook.config import Config
from lastlook_precompute.calibrate.assumptions import Assumptions
from lastlook_precompute.calibrate.estimate import Assumption, Estimate, Interval, Source
from lastlook_precompute.calibrate.flow.hours import OpenHours, find_open_hours
from lastlook_precompute.calibrate.marks.law import Choice
from lastlook_precompute.calibrate.marks.moves import MoveMeter
from lastlook_precompute.calibrate.tier import Shared, TierFit, fit_tier
from lastlook_precompute.logs import LogError, Quotes, Requests, Ticks
from lastlook_precompute.logs.quotes import Rung
from lastlook_precompute.logs.volatility import measure_volatility

MAX_VOLATILITY_BP = 5000
USUAL_VOLATILITY_BP = (3, 600)
_FAR_VOLATILITY = 3  # as a ratio, between two sights of one market

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class DeskFit:
    name: str
    tick: Assumption
    volatility_bp: Estimate
    hourly_range_bp: tuple[float, float] | None
    sizes: list[float]
    settings: dict[str, Any]  # top-level keys that logs cannot tell, and all tiers share
    settings_source: Source
    hedging: dict[str, float] | None
    hours: OpenHours
    tiers: dict[str | None, TierFit]  # a desk without tiers has one, named None
    quoted_mids: Ticks
    ticks: Ticks | None


def fit_desk(
    quotes: Quotes,
    requests: Requests,
    ticks: Ticks | None,
    like: Config | None,
    default_name: str,
    marks: Choice,
    only_tier: str | None,
) -> DeskFit:
    """Fit what the logs can tell, and take the rest from `like` or from defaults."""
    assumptions = Assumptions(like)
    instrument = _instrument(quotes.mids, requests, ticks)
    names = _tier_names(quotes, requests, like, only_tier)
    shown = {name: quotes.of_tier(name) for name in names}
    quotes = max(shown.values(), key=lambda own: len(own.mids.mid))
    sizes = sorted({rung.size for own in shown.values() for rung in own.rungs})
    tick = assumptions.tick(quotes)
    volatility, hourly_range_bp = _fit_volatility(quotes.mids, ticks, assumptions)
    settings = assumptions.settings(sizes, volatility.value)
    bp_per_price = 1e4 / float(np.median(quotes.mids.mid[:: len(quotes.mids.mid) // 1000 + 1]))
    shared = Shared(
        MoveMeter(quotes.mids, ticks, volatility.value),
        volatility.value,
        tick_bp=tick.value * bp_per_price,
        # Rounding alone spreads a fixed offset by 0.29 ticks, or 0.41 if the mid is rounded too.
        least_spread_bp=max(0.45 * (quotes.tick or tick.value) * bp_per_price, 0.01),
        marks=marks,
    )

    # All tiers' requests show that the desk was open, however quiet one tier is.
    hours = find_open_hours(quotes, requests)
    has_tiers = len(names) > 1 or bool(names[0] and like and like.tiers and not only_tier)
    tiers = {}
    for name, own in shown.items():
        try:
            tiers[name if has_tiers else None] = fit_tier(
                _with_sizes(own, sizes),
                requests.of_tier(name),
                hours if own is quotes else find_open_hours(own, requests),
                shared,
                assumptions.of_tier(name or only_tier),
            )
        except LogError as error:
            raise LogError(f"tier {name}: {error}") if has_tiers else error from None
    return DeskFit(
        name=instrument or (like.name if like else default_name),
        tick=tick,
        volatility_bp=volatility,
        hourly_range_bp=hourly_range_bp,
        sizes=sizes,
        settings=settings,
        settings_source=assumptions.source,
        hedging=like.hedging.model_dump() if like and like.hedging else None,
        hours=hours,
        tiers=tiers,
        quoted_mids=quotes.mids,
        ticks=ticks,
    )


def _tier_names(
    quotes: Quotes, requests: Requests, like: Config | None, only_tier: str | None
) -> list[str | None]:
    """In the order of the like config, whose first tier is the summary's, and then by name."""
    known = list(like.tiers) if like and like.tiers else []
    unasked = [
        name for name in dict.fromkeys([*known, *quotes.tiers]) if name not in requests.tiers
    ]
    if unasked and requests.tiers and not only_tier:
        log.warning("left out the tiers with no requests in the logs: %s.", ", ".join(unasked))
    order = dict.fromkeys([*known, *sorted(requests.tiers)])
    return [name for name in order if name in requests.tiers] or [None]


def _with_sizes(quotes: Quotes, sizes: list[float]) -> Quotes:
    """Tiers share one ladder, so a size that this tier never saw gets a rung with no price."""
    rungs, unquoted = {rung.size: rung for rung in quotes.rungs}, np.full((2, 1), np.nan, "f4")
    first = quotes.mids.time_ns[:1], quotes.mids.mid[:1]
    whole = (rungs.get(size) or Rung(size, *first, unquoted) for size in sizes)
    return replace(quotes, rungs=tuple(whole))


def _instrument(quoted: Ticks, requests: Requests, ticks: Ticks | None) -> str | None:
    names = {log.instrument for log in (quoted, requests, ticks) if log and log.instrument}
    if len(names) > 1:
        raise LogError(
            f"the logs are of different instruments: {', '.join(sorted(map(repr, names)))}. "
            "Give logs of one, spelt the same in each."
        )
    if ticks and not 0.5 < ticks.mid[0] / quoted.mid[0] < 2:
        raise LogError(
            f"the ticks start at {ticks.mid[0]:g} and the quotes at {quoted.mid[0]:g}. "
            "Give logs of one instrument."
        )
    return names.pop() if names else None


def _fit_volatility(
    quoted: Ticks, ticks: Ticks | None, assumptions: Assumptions
) -> tuple[Estimate, tuple[float, float] | None]:
    mids = ticks or quoted
    try:
        measured = measure_volatility(mids.time_ns, mids.mid)
    except LogError:
        seldom = "the mid changes too seldom; give --ticks, an hour or more of them"
        return Estimate.assumed(assumptions.volatility_bp, seldom), None
    if measured.bp > MAX_VOLATILITY_BP:
        raise LogError(
            f"the mids have a volatility of {measured.bp:,.0f} bp a day, which no currency has. "
            "Check --time-unit, and that the file holds one instrument."
        )
    interval = Interval.normal(measured.bp, measured.stderr_bp)
    rough = None if interval.is_narrow() else "a few moves decide it; give a longer run of ticks"
    doubt = _misread(measured.bp, quoted, ticks) or rough
    return Estimate(measured.bp, interval=interval, doubt=doubt), measured.hourly_range_bp


def _misread(volatility_bp: float, quoted: Ticks, ticks: Ticks | None) -> str | None:
    """A measured volatility is in the right unit, so an odd one points at the reading."""
    check = "before you use it, check how the mids were read (--time-unit, --columns, --instrument)"
    if ticks:
        some = np.s_[:: len(quoted.mid) // 100_000 + 1]
        try:
            quoted_bp = measure_volatility(quoted.time_ns[some], quoted.mid[some]).bp
        except LogError:
            quoted_bp = volatility_bp
        if not 1 / _FAR_VOLATILITY < volatility_bp / quoted_bp < _FAR_VOLATILITY:
            return (
                f"the ticks show {volatility_bp:.3g} bp a day, and the quotes' mids "
                f"{quoted_bp:.3g}; {check}"
            )
    if not USUAL_VOLATILITY_BP[0] <= volatility_bp <= USUAL_VOLATILITY_BP[1]:
        return f"few currencies move {volatility_bp:,.1f} bp a day; {check}"
    return None
