"""Whether logs are on one clock, to judge by their prices day by day, and on a fine enough one."""

import logging
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from lastlook.tables.table import Floats
from lastlook_precompute.evidence.covariance import OVERLAPS, log_moves_bp
from lastlook_precompute.evidence.flow import sign_of
from lastlook_precompute.evidence.mid_path import MidPath
from lastlook_precompute.logs import (
    BP,
    DAY_NS,
    HOUR_NS,
    SECOND_NS,
    LogError,
    Requests,
    Ticks,
    Times,
    time_step_ns,
)

LEAST_ROWS = 20  # on which to judge a day
_SAMPLE_PER_DAY = 200
_ZONE_OFFSETS_S = range(-14 * 3600, 14 * 3600 + 1, 900)
_LEAST_DRIFT_S = 5  # a clock that is out by less passes
_DRIFTS_S = np.outer([-1, 1], np.geomspace(_LEAST_DRIFT_S, 900, 24)).ravel()

log = logging.getLogger(__name__)


def check_clock(market: MidPath, name: str, other: Ticks | Requests, other_name: str) -> None:
    """Refuse two logs whose prices agree, on some day, only when one log is moved in time."""
    if isinstance(other, Requests):
        other = other.only(np.s_[:: len(other.size) // 200_000 + 1])
        time_ns, price, sign = other.quote_time_ns, other.price, sign_of(other)
    else:
        time_ns, price, sign = other.time_ns, other.mid, np.zeros(len(other.mid), np.int8)
    power = np.log10(market.mid[len(market.mid) // 2] / price[len(price) // 2])
    if abs(power) > 2.9 and abs(power - round(power)) < 0.02:
        raise LogError(
            f"the prices of the {name} are 1e{round(power)} times those of the {other_name}. If "
            f"one log counts whole numbers of a unit, give --price-unit 1e-{abs(round(power))}."
        )
    # Whole seconds or minutes may be the times of bars, which are often stamped at their start.
    may_drift = time_step_ns(market.time_ns) < SECOND_NS
    ahead_s = {}
    for day, own in list(by_day(time_ns)) or [("", slice(0, len(price)))]:
        some = np.s_[own.start : own.stop : (own.stop - own.start) // _SAMPLE_PER_DAY + 1]
        misfit = partial(_misfit, market, time_ns[some], price[some], sign[some].astype(float))
        ahead_s[day] = _seconds_ahead(misfit, may_drift)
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
        problem = f"on {day} {problem}, and on other days they are not"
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


def hours_apart(one: MidPath, other: MidPath, start_ns: Times, step_ns: int) -> tuple[int, str]:
    """The whole hours by which `other`'s clock is clearly ahead, to judge by their correlation.

    Also returns the first such day, or "" if the clocks differ throughout.
    """
    start_ns, hours = start_ns[::OVERLAPS], np.arange(-14, 15)
    moved = [log_moves_bp(other, start_ns + ahead * HOUR_NS, step_ns) for ahead in hours]
    products = np.nan_to_num(log_moves_bp(one, start_ns, step_ns) * np.array(moved))
    days, firsts = np.unique(start_ns.astype("M8[ns]").astype("M8[D]"), return_index=True)
    daily = zip(days.astype(str), np.split(products, firsts[1:], axis=1), strict=True)
    for day, own in [("", products), *daily]:
        t_values = np.abs(own.sum(axis=1)) / np.maximum(np.linalg.norm(own, axis=1), 1e-12)
        least = 5.5 if day else 5  # stricter for days, since there are many
        if t_values.max() > max(least, 2 * t_values[hours == 0].item()):
            return int(hours[t_values.argmax()]), day
    return 0, ""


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


def _seconds_ahead(misfit: Callable[[float], float], may_drift: bool) -> int | None:
    """The shift at which two logs' prices clearly agree, or None if there is none."""
    as_read = misfit(0)
    clear_fit = min(as_read / 4, BP / 2)
    if as_read >= BP / 2 and misfit(zone_s := min(_ZONE_OFFSETS_S, key=misfit)) < clear_fit:
        return zone_s
    if may_drift and as_read > BP / 10:
        drift_s = min(_DRIFTS_S, key=misfit)
        if misfit(drift_s) < 0.8 * as_read:
            for width in (0.2, 0.02):
                nearby_s = np.unique((drift_s * (1 + np.linspace(-width, width, 21))).round())
                drift_s = min(nearby_s, key=misfit)
            if abs(drift_s) >= _LEAST_DRIFT_S and misfit(drift_s) < clear_fit:
                return int(drift_s)
    return 0 if as_read < BP / 2 else None


def _misfit(market: MidPath, time_ns: Times, price: Floats, sign: Floats, shift_s: float) -> float:
    """How far the prices usually are from the market's mid `shift_s` later, net of the spread.

    `sign` is 1 for a bid, -1 for an ask and 0 for a mid.
    """
    moved = time_ns + round(shift_s * SECOND_NS)
    covered = (market.time_ns[0] <= moved) & (moved <= market.time_ns[-1])
    if np.count_nonzero(covered) < LEAST_ROWS:
        return np.inf
    prices, signs = price[covered], sign[covered]
    apart = market.at(moved[covered]) / prices - 1
    half_spread = np.median(apart * signs)
    error = float(np.median(np.abs(apart - signs * half_spread)))
    # A market that hardly moved would fit at any shift.
    movement = np.median(np.abs(prices / np.median(prices) - 1))
    return error if not shift_s or error < movement / 4 else np.inf


def by_day(time_ns: Times) -> Iterator[tuple[str, slice]]:
    """Each day in UTC that has enough rows, with those rows."""
    midnights = np.arange(time_ns[0] // DAY_NS, time_ns[-1] // DAY_NS + 2) * DAY_NS
    starts = np.searchsorted(time_ns, midnights)
    for day in np.flatnonzero(np.diff(starts) >= LEAST_ROWS):
        yield utc(midnights[day], "D"), slice(starts[day], starts[day + 1])


def utc(time_ns: int, unit: str) -> str:
    return str(np.int64(time_ns).astype("M8[ns]").astype(f"M8[{unit}]")).replace("T", " ")
