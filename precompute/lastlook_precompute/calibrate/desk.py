"""The steps from three logs to every value of a config: first the desk's, then each tier's."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lastlook.config.model import Config
from lastlook_precompute.calibrate.assumptions import Assumptions
from lastlook_precompute.calibrate.estimate import Assumption, Estimate, Interval, Source
from lastlook_precompute.calibrate.flow.streams import TierLogs, sort_into_tiers
from lastlook_precompute.calibrate.marks.law import Choice
from lastlook_precompute.calibrate.marks.moves import MoveMeter
from lastlook_precompute.calibrate.tier import Shared, TierFit, fit_tier
from lastlook_precompute.clients.markouts import MARKOUT_S
from lastlook_precompute.clients.tier_file import ClientTiers
from lastlook_precompute.evidence.hours import OpenHours
from lastlook_precompute.evidence.mid_path import MidPath
from lastlook_precompute.logs import LogError, QuoteLog, Quotes, Requests, Ticks

MAX_VOLATILITY_BP = 5000
USUAL_VOLATILITY_BP = (3, 600)
_FAR_VOLATILITY = 3  # the ticks' and the quotes' volatilities may differ by this factor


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
    headroom: float = 1.0  # how much of the room for news in the volatility range could be solved

    @property
    def marks_rows_bp(self) -> list[float]:
        """The volatilities at which the tiers' marks have a row of weights."""
        fitted = (tier.law.marks for tier in self.tiers.values() if tier.law.marks)
        return [row for marks in fitted for row in marks.volatility_bp or ()]

    @property
    def highest_volatility_bp(self) -> float:
        """The highest trailing volatility at a request."""
        seen_bp = (tier.sample.volatility_bp.max(initial=0) for tier in self.tiers.values())
        return float(max(self.volatility_bp.written, *seen_bp))


@dataclass(frozen=True)
class Brief:
    """What the user asks of a calibration, apart from the logs."""

    like: Config | None = None
    default_name: str = "model"
    marks: Choice = "auto"
    markout_s: float = MARKOUT_S
    clients: ClientTiers | None = None
    only_tier: str | None = None


def fit_desk(quote_log: QuoteLog, requests: Requests, ticks: Ticks | None, brief: Brief) -> DeskFit:
    """Fit what the logs can tell, and take the rest from `like` or from defaults."""
    like, assumptions = brief.like, Assumptions(brief.like)
    instrument = _instrument(quote_log.mids, requests, ticks)
    tier_logs = sort_into_tiers(quote_log, requests, brief.clients, like, brief.only_tier)
    streams = [stream for logs in tier_logs.values() for stream in logs.streams]
    quotes = _with_all_mids([stream.quotes for stream in streams])
    sizes = [rung.size for rung in quotes.rungs]
    tick = assumptions.tick(quotes)
    volatility, hourly_range_bp = _fit_volatility(quotes.mids, ticks, assumptions)
    settings = assumptions.settings(sizes, volatility.value)
    bp_per_price = 1e4 / float(np.median(quotes.mids.mid[:: len(quotes.mids.mid) // 1000 + 1]))
    shared = Shared(
        MoveMeter(quotes.mids, ticks, volatility.value),
        volatility.value,
        tick_bp=tick.value * bp_per_price,
        # Rounding gives a fixed offset a deviation of 0.29 ticks, or 0.41 with a rounded mid.
        least_spread_bp=max(0.45 * (quotes.tick or tick.value) * bp_per_price, 0.01),
        marks=brief.marks,
        markout_s=brief.markout_s,
    )

    tiers = _fit_tiers(tier_logs, shared, brief)
    return DeskFit(
        name=instrument or (like.name if like else brief.default_name),
        tick=tick,
        volatility_bp=volatility,
        hourly_range_bp=hourly_range_bp,
        sizes=sizes,
        settings=settings,
        settings_source=assumptions.source,
        hedging=like.hedging.model_dump() if like and like.hedging else None,
        hours=OpenHours.of_several([stream.hours for stream in streams]),
        tiers=tiers,
        quoted_mids=quotes.mids,
        ticks=ticks,
    )


def _fit_tiers(
    tier_logs: dict[str | None, TierLogs], shared: Shared, brief: Brief
) -> dict[str | None, TierFit]:
    """A lone tier loses its name, unless the like config has tiers and none was chosen."""
    is_lone, fits = len(tier_logs) == 1, dict[str | None, TierFit]()
    peer_sensitivity: dict[float, Estimate] = {}
    for name, logs in sorted(tier_logs.items(), key=lambda item: -len(item[1].requests.size)):
        assumptions = Assumptions(brief.like).of_tier(name or brief.only_tier, is_lone)
        try:
            fit = fit_tier(logs, shared, replace(assumptions, peer_sensitivity=peer_sensitivity))
        except LogError as error:
            raise error if is_lone else LogError(f"tier {name}: {error}") from None
        if not fits and fit.demand.form == "exponential":
            sizes = (rung.size for rung in logs.streams[0].quotes.rungs)
            peer_sensitivity = dict(zip(sizes, fit.ladder["price_sensitivity"], strict=True))
        fits[name] = fit
    if is_lone and (brief.only_tier or brief.like is None or None in brief.like.by_tier):
        return {None: fit}
    return {name: fits[name] for name in tier_logs}


def _with_all_mids(streams: list[Quotes]) -> Quotes:
    """The longest stream, with the other streams' mids from before its start and after its end."""
    longest = max(streams, key=lambda quotes: len(quotes.mids.mid))
    time_ns, mid = longest.mids.time_ns, longest.mids.mid
    for other in (quotes.mids for quotes in streams):
        before, after = other.time_ns < time_ns[0], other.time_ns > time_ns[-1]
        if before.any() or after.any():
            time_ns = np.concatenate([other.time_ns[before], time_ns, other.time_ns[after]])
            mid = np.concatenate([other.mid[before], mid, other.mid[after]])
    return replace(longest, mids=replace(longest.mids, time_ns=time_ns, mid=mid))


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
        measured = MidPath(mids).volatility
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
    """A measured volatility cannot be in the wrong unit, so an odd one suggests a misread log."""
    check = "before you use it, check how the mids were read (--time-unit, --columns, --instrument)"
    if ticks:
        some = np.s_[:: len(quoted.mid) // 100_000 + 1]
        try:
            quoted_bp = MidPath(Ticks(quoted.time_ns[some], quoted.mid[some])).volatility.bp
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
