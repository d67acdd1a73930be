"""Time zones, as a flag, a header, a column or the end of a date names them."""

import re
from functools import lru_cache

import numpy as np
import polars as pl

from lastlook_precompute.logs.timing import DAY_NS, HOUR_NS, Times

# A name in the tz database, fixed seconds ahead of UTC, or a name and the seconds ahead of it.
Zone = str | int | tuple[str, int]

_HOURS = {"Z": 0, "UTC": 0, "GMT": 0, "BST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "MSK": 3}
_HOURS |= {"EST": -5, "EDT": -4, "HKT": 8, "SGT": 8, "JST": 9, "AEST": 10, "AEDT": 11}
_PLACES = dict.fromkeys(("ET", "NY", "NYC", "NEWYORK", "EASTERN"), "America/New_York")
_PLACES |= dict.fromkeys(("LDN", "LON", "LONDON"), "Europe/London")
_PLACES |= {"CET": "CET", "EET": "EET", "TOKYO": "Asia/Tokyo", "CHICAGO": "America/Chicago"}
ZONE_WORDS = {word.lower() for word in (*_HOURS, *_PLACES)}
_OFFSET = re.compile(r"(?:UTC|GMT)? ?([+-]?)(\d\d?)(?::?([0-5]\d)|(\.\d+))?")


@lru_cache(maxsize=256)
def find_zone(text: str, *, of_one_moment: bool = False) -> Zone | None:
    """None if unknown. In a header, CET includes summer time; after a single time, it is +01:00."""
    name = text.strip().upper()
    if name in _HOURS and (of_one_moment or name not in _PLACES):
        return _HOURS[name] * 3600
    if place := _PLACES.get(re.sub(r"[ _]", "", name)):
        return place
    if offset := _OFFSET.fullmatch(name):
        sign, hours, minutes, fraction = offset.groups()
        seconds = round((int(hours) + float(fraction or 0)) * 3600) + int(minutes or 0) * 60
        return None if seconds > 14 * 3600 else -seconds if sign == "-" else seconds
    if ahead := re.fullmatch(r"(?!Etc/)(.*[A-Za-z]) ?([+-]\d\d?)h?", text.strip()):  # NY+7
        named, seconds = find_zone(ahead[1]), int(ahead[2]) * 3600
        return (named, seconds) if isinstance(named, str) and abs(seconds) < 86_400 else None
    try:
        to_utc(pl.Series([0]), text.strip() or "?")
    except (pl.exceptions.PolarsError, ValueError):
        return None
    return text.strip()


def to_utc(wall_ns: pl.Series, zone: Zone | None) -> pl.Series:
    """Null in an unknown zone, and for a time that occurs twice or never as the clocks change."""
    if zone is None:
        return wall_ns.clear(len(wall_ns))
    if isinstance(zone, tuple):
        return to_utc(to_utc(wall_ns, zone[1]), zone[0])
    if isinstance(zone, int):
        return wall_ns - zone * 10**9 if zone else wall_ns
    wall = wall_ns.cast(pl.Datetime("ns"))
    return wall.dt.replace_time_zone(zone, ambiguous="null", non_existent="null").to_physical()


def days_in(zone: Zone, time_ns: Times) -> Times:
    """The date of each time in a zone, in days since 1970."""
    days = np.arange(time_ns.min() // DAY_NS - 2, time_ns.max() // DAY_NS + 2)
    # Clocks may change at midnight, and never at noon.
    starts_ns = to_utc(pl.Series(days * DAY_NS + 12 * HOUR_NS), zone).to_numpy() - 12 * HOUR_NS
    return days[np.searchsorted(starts_ns, time_ns, side="right") - 1]


def trade_days(time_ns: Times) -> Times:
    """The market's own date, which rolls at 17:00 in New York."""
    return days_in(("America/New_York", 7 * 3600), time_ns)
