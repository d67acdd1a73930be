"""The columns that tell the time: the finest there is, with its date, fraction and zone."""

import re
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache

import numpy as np
import polars as pl

from lastlook.errors import LogError
from lastlook_precompute.logs.columns import names
from lastlook_precompute.logs.columns.choice import Choice
from lastlook_precompute.logs.columns.spellings import Kind, kind_of
from lastlook_precompute.logs.columns.times import TimeParser
from lastlook_precompute.logs.options import Flags, ReadOptions
from lastlook_precompute.logs.timing import DAY_NS, SECOND_NS, ZONE_STEP_NS, time_step_ns
from lastlook_precompute.logs.zones import find_zone

_UNDATED = ("clock", "count")
_LATER_DATE = re.compile(r"(?i)val|settl|matur|deliver|expir")
_BEFORE_ARRIVAL = re.compile(r"(?i)client|sen[dt]|click|quote|tick|market|mid|price")

Kinds = Callable[[int], Kind | None]  # what kind of time the column at a place holds


def choose_times(choice: Choice) -> None:
    sample, places = choice.sheet.sample, choice.places
    kind = cache(lambda place: kind_of(sample[place], choice.flags.options.time_unit))
    _take_time(choice, kind)
    if "time" in places and kind(places["time"]) in _UNDATED:
        choice.take_named("date")
        dates = (place for place in choice.free() if kind(place) == "date")
        choice.take("date", [p for p in dates if not _LATER_DATE.search(choice.label(p))])
    for name in ("time", "quote_time"):
        if name in places:
            _add_precision(choice, kind, name)
    if "time" in places and "time" not in choice.given and choice.flags.kind != "ticks":
        _prefer_time_of_event(choice, kind)
    zones = choice.named("possible_zone")
    choice.take("zone", [p for p in zones if None not in map(find_zone, sample[p].drop_nulls())])


def _take_time(choice: Choice, kind: Kinds) -> None:
    """Prefer a column with both date and time to one with only a time of day."""
    named = [place for place in choice.named("time") if kind(place) != "date"]
    if not choice.named("date") and "date" not in choice.places:
        named.sort(key=lambda place: kind(place) in _UNDATED)
    choice.take_named("time", named)
    for wanted in ("moment", "clock", "epoch"):
        found = [] if "time" in choice.places else [p for p in choice.free() if kind(p) == wanted]
        if found[1:] and choice.flags.kind == "requests":
            return  # the arrival cannot be told from the decision, so the user must choose
        choice.take("time", _without_ids(choice, found) if wanted == "epoch" else found)
    if "time" not in choice.places and not choice.sheet.header:
        # A column of times only rises or only falls. So do row numbers, but in steps of one.
        counts = [place for place in choice.free() if kind(place) == "count"]
        steps = {place: np.diff(_numbers(choice, place).drop_nulls()) for place in counts}
        runs = [p for p, x in steps.items() if abs(np.sign(x).sum()) > 0.8 * (x != 0).sum() >= 8]
        timed = [place for place in runs if np.median(np.abs(steps[place])) != 1] or runs
        choice.take("time", (timed or counts) if len(timed) < 2 else [])
    choice.take("time", choice.named("time"))  # its cells are not times, so parsing will say so


def _without_ids(choice: Choice, places: list[int]) -> list[int]:
    """Of unnamed columns whose numbers could be epochs, those that are not ids."""
    starts = {}
    for place in places:
        times, steps = _first_times(choice, place), _numbers(choice, place).diff().drop_nulls()
        counts_up = len(steps) >= 20 and (steps == 1).all() and bool(places[1:])
        is_future = len(times) and times[0] > time.time_ns() + 3650 * DAY_NS
        if not (counts_up or is_future):
            starts[place] = times[0] if len(times) else 0
    # Two clocks agree to within a day. So may two ids, but those pass only for whole seconds.
    near = [p for p in starts if sum(abs(starts[p] - x) < DAY_NS for x in starts.values()) > 1]
    finer = [place for place in starts if (_numbers(choice, place) > 1e11).any()]
    if len(starts) > 1 and (not near or (finer and not set(finer) & set(near))):
        first, *_, second = map(choice.title, sorted(starts, key=finer.__contains__))
        raise LogError(
            f"{choice.sheet.name}: columns {first} and {second} could each be the time, and they "
            f"disagree. Choose one, as in {choice.flags.columns(f'time={second}')}."
        )
    return near or list(starts)


def _prefer_time_of_event(choice: Choice, kind: Kinds) -> None:
    """A plain `timestamp` may say when the row was logged, beside the earlier time of the event."""
    places, unit = choice.places, choice.flags.options.time_unit
    event = "arrival" if choice.flags.kind == "requests" else "quote_time"
    others = [place for place in choice.free() if kind(place) in ("moment", "epoch", "clock")]
    if not others or names.rank(event, choice.label(places["time"])):
        return
    logged = _first_times(choice, places["time"], unit)

    def ms_earlier(place: int) -> float:
        if not len(logged) or len(times := _first_times(choice, place, unit)) != len(logged):
            return 0
        half = ZONE_STEP_NS // 2  # the two columns may be in different zones
        earlier_ns = ((logged - times + half) % ZONE_STEP_NS - half).to_numpy()
        is_coarser = time_step_ns(times.to_numpy()) > max(time_step_ns(logged.to_numpy()), 10**6)
        if is_coarser or np.mean(earlier_ns < 0) > 0.1:
            return 0
        return float(np.median(earlier_ns)) / 1e6

    latency_ms = ms_earlier(places["quote_time"]) if "quote_time" in places else 0
    earlier = {place: ms for place in others if (ms := ms_earlier(place)) > 0}
    if named := [place for place in choice.named(event) if place in earlier]:
        logged_at, places["time"] = places["time"], named[0]
        if kind(named[0]) in _UNDATED and kind(logged_at) == "moment":
            choice.take("date", [logged_at])
        return
    for place, ms in earlier.items():
        label, own = choice.title(place), choice.title(places["time"])
        if max(latency_ms / 50, 1) < ms < latency_ms and not _BEFORE_ARRIVAL.search(label):
            raise LogError(
                f"{choice.sheet.name}: has a second time, {label!r}, about {ms:.0f} ms before "
                f"{own!r}. Say which is the request's arrival, with "
                f"{choice.flags.columns(f'time={label}')} or {choice.flags.columns(f'time={own}')}."
            )


def _add_precision(choice: Choice, kind: Kinds, name: str) -> None:
    """If a time is in whole seconds, use a finer column of the same times, or add its fraction."""
    place = choice.places[name]
    coarse = _first_times(choice, place, choice.flags.options.time_unit)
    if coarse.is_empty() or (step_ns := time_step_ns(coarse.to_numpy())) < SECOND_NS:
        return
    for other in choice.free() if name not in choice.given else ():
        label = choice.label(other)
        # Small numbers count as times only if the header gives their unit.
        is_time = kind(other) in ("moment", "epoch", "clock") or names.time_unit_in(label)
        if not is_time or (name == "time" and names.rank("quote_time", label)):
            continue
        fine = _first_times(choice, other)
        if len(fine) != len(coarse) or not (fine % step_ns > 0).any():
            continue
        apart = (fine - coarse + step_ns) % ZONE_STEP_NS - step_ns
        has_date = kind(other) not in _UNDATED or kind(place) != "epoch"
        if has_date and (apart.abs() < step_ns).all():
            choice.places[name] = other
            choice.take("date", [place] * (name == "time" and kind(other) in _UNDATED))
            return
    if name == "time":
        ties = np.flatnonzero(coarse.diff().to_numpy()[1:] == 0)
        fractions = [p for p in choice.free() if _is_fraction(choice, p, step_ns, ties)]
        choice.take("fraction", fractions)


def fraction_unit_ns(label: str, sample: pl.Series) -> int:
    """The header's unit, or else the largest unit that keeps every number under one second."""
    if unit := names.time_unit_in(label):
        return names.NS_PER_UNIT[unit]
    numbers = sample.cast(pl.Float64, strict=False)
    return next((ns for ns in (10**9, 10**6, 10**3) if (numbers * ns < 1e9).all()), 1)


def _is_fraction(choice: Choice, place: int, step_ns: int, ties: np.ndarray) -> bool:
    """Whether a column holds fractions of a second, by its name or by its numbers.

    Such numbers cover the whole second, and rise at `ties`, where the next row has the same time.
    """
    ns = _numbers(choice, place) * fraction_unit_ns(choice.label(place), choice.sheet.sample[place])
    if ns.has_nulls() or not ns.is_between(0, step_ns - 1).all():
        return False
    fills = len(np.unique(ns.to_numpy() * 20 // step_ns)) >= 19
    rises = len(ties) >= 5 and (np.diff(ns.to_numpy())[ties] > 0).all()
    return place in choice.named("fraction") or bool(fills and rises)


def _numbers(choice: Choice, place: int) -> pl.Series:
    return choice.sheet.sample[place].str.replace(",", ".").cast(pl.Float64, strict=False)


def _first_times(choice: Choice, place: int, unit: str | None = None) -> pl.Series:
    """A column's first times, or none if one fails. The date and the zone may be wrong."""
    sample = choice.sheet.sample[place]
    for order in ("dmy", "mdy"):
        flags = Flags(ReadOptions(unit, order, "UTC"), choice.flags.kind, choice.flags.shared)
        with suppress(LogError):
            times = TimeParser("", [choice.label(place)], sample, flags)(sample)
            if not times.has_nulls():
                return times
    return pl.Series(dtype=pl.Int64)
