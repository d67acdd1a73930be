"""Whether logs are on one clock, to judge by their prices day by day, and on a fine enough one."""

import logging
from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise, starmap
from typing import NamedTuple, Self

import numpy as np

from lastlook.tables.table import Floats
from lastlook_precompute.evidence.mid_path import MidPath
from lastlook_precompute.logs import (
    BP,
    DAY_NS,
    SECOND_NS,
    LogError,
    Requests,
    Ticks,
    Times,
    time_step_ns,
    utc,
)

LEAST_ROWS = 20  # on which to judge a day
_SAMPLE_PER_DAY = 200
_PARTS_PER_DAY, _LEAST_ROWS_IN_PART = 8, 80
_ZONE_OFFSETS_S = range(-14 * 3600, 14 * 3600 + 1, 900)
_LEAST_DRIFT_S = 5  # a clock that is out by less passes
_DRIFTS_S = np.outer([-1, 1], np.geomspace(_LEAST_DRIFT_S, 900, 24)).ravel()

log = logging.getLogger(__name__)

Misfit = Callable[[float], tuple[float, float]]  # `_misfit`, of a shift alone


class Prices(NamedTuple):
    """A log's prices, to be set beside a mid."""

    time_ns: Times
    price: Floats
    sign: Floats  # 1 for a bid, -1 for an ask and 0 for a mid
    name: str

    @classmethod
    def of_quotes(cls, mids: Ticks) -> Self:
        return cls(mids.time_ns, mids.mid, np.zeros(len(mids.mid)), "quotes")

    @classmethod
    def of_requests(cls, requests: Requests) -> Self:
        some = requests.only(np.s_[:: len(requests.size) // 200_000 + 1])
        net_price = some.price / (1 - some.sign * some.known_markup_bp * BP)
        return cls(some.quote_time_ns, net_price, some.sign.astype(float), "requests")


def check_clock(market: MidPath, name: str, prices: Prices) -> None:
    """Refuse two logs whose prices agree, on some day, only when one log is moved in time."""
    time_ns, price, sign, other_name = prices
    power = np.log10(market.mid[len(market.mid) // 2] / price[len(price) // 2])
    if abs(power) > 2.9 and abs(power - round(power)) < 0.02:
        raise LogError(
            f"the prices of the {name} are 1e{round(power)} times those of the {other_name}. If "
            f"one log counts whole numbers of a unit, give --price-unit 1e-{abs(round(power))}."
        )
    # Whole seconds or minutes may be the times of bars, which are often stamped at their start.
    may_drift = time_step_ns(market.time_ns) < SECOND_NS

    def misfit_of(rows: slice) -> Misfit:
        some = np.s_[rows.start : rows.stop : (rows.stop - rows.start) // _SAMPLE_PER_DAY + 1]
        return partial(_misfit, market, time_ns[some], price[some], sign[some])

    ahead_s = {}
    for day, own in list(by_day(time_ns)) or [("", slice(0, len(price)))]:
        ahead_s[day] = _seconds_ahead(misfit_of(own), may_drift)
        # A clock may also be wrong for only some hours, which then fit far worse than the rest.
        count = min((own.stop - own.start) // _LEAST_ROWS_IN_PART, _PARTS_PER_DAY)
        if count > 2 and not ahead_s[day]:
            parts = [
                *starmap(slice, pairwise(np.linspace(own.start, own.stop, count + 1, dtype=int)))
            ]
            errors = np.nan_to_num([misfit_of(part)(0)[1] for part in parts], posinf=0)
            if errors.max() > 3 * errors.min():
                worst = parts[errors.argmax()]
                when = f"{utc(time_ns[(worst.start + worst.stop) // 2], 'm')} UTC"
                ahead_s[when] = _seconds_ahead(misfit_of(worst), may_drift)
    if not (wrong := [(day, seconds) for day, seconds in ahead_s.items() if seconds]):
        return
    day, seconds = wrong[0]
    hours, is_zone = seconds / 3600, seconds % 900 == 0
    problem = (
        f"the {name}' times are {f'{abs(hours):g} h' if is_zone else f'about {abs(seconds)} s'} "
        f"{'ahead of' if seconds > 0 else 'behind'} the {other_name}'"
    )
    found = set(ahead_s.values()) - {None}
    is_throughout = len(found) == 1 if is_zone else 0 not in found  # drifts are only estimates
    if not is_throughout:
        problem = f"on {day} {problem}, and at other times they are not"
    if not is_zone:
        advice = "Correct the times of the log whose clock was wrong."
    elif is_throughout:
        advice = (
            f"Give the zone of the log that is not in UTC, as in --timezone {name}=UTC{hours:+g} "
            f"or --timezone {other_name}=UTC{-hours:+g}, or a zone with summer time such as "
            "Europe/Athens."
        )
    else:
        advice = (
            "One log's summer time may have begun on another date. Name that log's zone, as in "
            f"--timezone {other_name}=America/New_York, or {name}=NY+7 for MetaTrader's clock."
        )
    raise LogError(f"the logs are not on one clock. To judge by their prices, {problem}. {advice}")


def is_too_coarse(market: MidPath, latency_ms: float) -> bool:
    """Whether the ticks' times cannot show a move within this latency."""
    step_ms, time_ns = time_step_ns(market.time_ns) / 1e6, market.time_ns
    shared = np.count_nonzero(time_ns[1:] == time_ns[:-1]) / len(time_ns)
    return latency_ms > 0 and step_ms > max(latency_ms / (3 if shared > 0.05 else 1), 1)


def check_latency(market: MidPath, latency_ms: float) -> None:
    if is_too_coarse(market, latency_ms):
        step_ms = time_step_ns(market.time_ns) / 1e6
        step = "minute" if step_ms > 1000 else "second" if step_ms > 100 else f"{step_ms:g} ms"
        log.warning(
            "the ticks' times are to the nearest %s, too coarse for a latency of %g ms: moves "
            "within it%s will be wrong. Export them with milliseconds, which a spreadsheet "
            "drops, or name a finer column with --columns time=….",
            *(step, latency_ms, ", and the volatility," if step_ms > 1000 else ""),
        )


def _seconds_ahead(misfit: Misfit, may_drift: bool) -> int | None:
    """The shift at which two logs' prices clearly agree: 0 if they do as read, None if never."""
    as_read = misfit(0)[1]

    def is_clear(shift_s: float) -> bool:
        share, error = misfit(shift_s)
        return share < 1 / 4 and error < min(as_read / 4, BP / 2)

    drift_s = zone_s = min(_ZONE_OFFSETS_S, key=misfit) if as_read >= BP / 2 else 0
    if may_drift and as_read > BP / 10:
        drift_s = min([*_DRIFTS_S, *(zone_s + _DRIFTS_S if zone_s else ())], key=misfit)
        if misfit(drift_s)[1] < 0.8 * as_read:
            for step_s in (10, 1):
                drift_s = min(round(drift_s) + step_s * np.arange(-10, 11), key=misfit)
    if zone_s and is_clear(zone_s) and misfit(zone_s)[1] < 2 * misfit(drift_s)[1] + BP / 10:
        return zone_s
    if abs(drift_s) >= _LEAST_DRIFT_S and is_clear(drift_s):
        return int(drift_s)
    return 0 if as_read < BP / 2 else None


def _misfit(
    market: MidPath, time_ns: Times, price: Floats, sign: Floats, shift_s: float
) -> tuple[float, float]:
    """How far the prices usually are from the market's mid `shift_s` later, net of the spread.

    Returns that distance as a share of how far the prices move, and then as a share of the price.
    The first matters because a still market fits at any shift.
    """
    moved = time_ns + round(shift_s * SECOND_NS)
    covered = market.hours.contain(moved)
    if np.count_nonzero(covered) < LEAST_ROWS:
        return np.inf, np.inf
    prices, signs = price[covered], sign[covered]
    apart = market.at(moved[covered]) / prices - 1
    half_spread = np.mean([side * np.median(apart[signs == side]) for side in np.unique(signs)])
    error = float(np.median(np.abs(apart - signs * half_spread)))
    movement = float(np.median(np.abs(prices / np.median(prices) - 1)))
    return error / movement if movement else np.inf, error


def by_day(time_ns: Times) -> Iterator[tuple[str, slice]]:
    """Each day in UTC that has enough rows, with those rows."""
    midnights = np.arange(time_ns[0] // DAY_NS, time_ns[-1] // DAY_NS + 2) * DAY_NS
    starts = np.searchsorted(time_ns, midnights)
    for day in np.flatnonzero(np.diff(starts) >= LEAST_ROWS):
        yield utc(midnights[day], "D"), slice(starts[day], starts[day + 1])
