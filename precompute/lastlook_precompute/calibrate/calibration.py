"""The steps from three logs to every value of a config."""

from dataclasses import dataclass, replace
from typing import Any

from threadpoolctl import threadpool_limits

from lastlook.config import Config
from lastlook_precompute.calibrate.assumptions import Assumptions
from lastlook_precompute.calibrate.demand import Demand, fit_demand
from lastlook_precompute.calibrate.estimate import Assumption, Estimate, Interval, Source
from lastlook_precompute.calibrate.exposure import tabulate_exposure
from lastlook_precompute.calibrate.flow import match_requests
from lastlook_precompute.calibrate.hours import OpenHours, find_open_hours
from lastlook_precompute.calibrate.marks import fit_latencies, measure_marks
from lastlook_precompute.calibrate.score import replay_score
from lastlook_precompute.calibrate.toxicity import fit_toxicity
from lastlook_precompute.logs import LogError, Quotes, Requests, Ticks
from lastlook_precompute.logs.volatility import measure_volatility

MAX_VOLATILITY_BP = 5000


@dataclass(frozen=True)
class Calibration:
    name: str
    tick: Assumption
    volatility_bp: Estimate
    hourly_range_bp: tuple[float, float] | None
    sizes: list[float]
    counts: list[int]  # of the requests used, by size
    ladder: dict[str, list[Estimate]]  # by key of the config, then by size
    demand: Demand
    settings: dict[str, Any]  # top-level keys that logs cannot tell
    reputation_settings: dict[str, Any]
    settings_source: Source
    hours: OpenHours
    requests: int
    reject_rate: float
    quoted_mids: Ticks
    ticks: Ticks | None


def calibrate(
    quotes: Quotes,
    requests: Requests,
    ticks: Ticks | None = None,
    like: Config | None = None,
    default_name: str = "model",
) -> Calibration:
    """Fit what the logs can tell, and take the rest from `like` or from defaults."""
    assumptions = Assumptions(like)
    instrument = _instrument(quotes.mids, requests, ticks)
    sizes = [rung.size for rung in quotes.rungs]
    tick = assumptions.tick(quotes)
    # Rounding alone spreads a fixed offset by 0.29 ticks, or 0.41 if the mid is rounded too.
    least_spread_bp = max(0.45 * (quotes.tick or tick.value) / quotes.mids.mid[0] * 1e4, 0.01)

    with threadpool_limits(1, "blas"):  # the matrices are too small to gain from threads
        volatility, hourly_range_bp = _fit_volatility(ticks or quotes.mids, assumptions)
        settings = assumptions.settings(sizes, volatility.value)
        hours = find_open_hours(quotes, requests)
        flows = match_requests(quotes, requests, hours, volatility.value)
        scores = replay_score(requests, assumptions.reputation)
        exposure = tabulate_exposure(quotes, flows, hours, scores)
        demand = fit_demand(exposure, sizes, least_spread_bp, assumptions)
        marks = measure_marks(flows, quotes.mids, ticks, volatility.value)
        toxicities = [
            fit_toxicity(own, size, least_spread_bp, assumptions)
            for own, size in zip(marks, sizes, strict=True)
        ]
    ladder = {
        "requests_per_day": [size.requests_per_day for size in demand.sizes],
        "price_sensitivity": [size.price_sensitivity for size in demand.sizes],
        "half_demand_bp": [size.half_demand_bp for size in demand.sizes if size.half_demand_bp],
        "latency_ms": fit_latencies(flows, assumptions),
        "toxicity_bp": [size.toxicity_bp for size in toxicities],
        "toxicity_decay": [size.toxicity_decay for size in toxicities],
    }
    return Calibration(
        name=instrument or (like.name if like else default_name),
        tick=tick,
        volatility_bp=volatility,
        hourly_range_bp=hourly_range_bp,
        sizes=sizes,
        counts=[len(flow.sign) for flow in flows],
        ladder={key: estimates for key, estimates in ladder.items() if estimates},
        demand=demand,
        settings=settings,
        reputation_settings=assumptions.reputation_settings(),
        settings_source=assumptions.source,
        hours=hours,
        requests=len(requests.accepted),
        reject_rate=float(1 - requests.accepted.mean()),
        quoted_mids=quotes.mids,
        ticks=ticks,
    )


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
    mids: Ticks, assumptions: Assumptions
) -> tuple[Estimate, tuple[float, float] | None]:
    try:
        measured = measure_volatility(mids.time_ns, mids.mid)
    except LogError:
        doubt = "the mid changes too seldom; give --ticks, an hour or more of them"
        return Estimate.assumed(assumptions.volatility_bp, doubt), None
    if measured.bp > MAX_VOLATILITY_BP:
        raise LogError(
            f"the mids have a volatility of {measured.bp:,.0f} bp a day, which no currency has. "
            "Check --time-unit, and that the file holds one instrument."
        )
    estimate = Estimate(measured.bp, interval=Interval.normal(measured.bp, measured.stderr_bp))
    if estimate.interval and not estimate.interval.is_narrow():
        estimate = replace(estimate, doubt="a few moves decide it; give a longer run of ticks")
    return estimate, measured.hourly_range_bp
