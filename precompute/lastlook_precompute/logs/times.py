"""Times in their usual spellings, as nanoseconds since 1970 UTC. What is no time becomes null."""

import re
from dataclasses import dataclass

import polars as pl

from lastlook_precompute.logs.cells import null_outside
from lastlook_precompute.logs.options import LogError, ReadOptions

NS_PER_UNIT = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
_EPOCH_SECONDS = (6.3e8, 4.1e9)  # 1990 to 2099: too narrow for two units to fit one number
_MAX_SPELLINGS = 16
_DATES = (
    (r"\d{4}([-/.])\d\d?\1\d\d?", "%Y{0}%m{0}%d"),
    (r"(?:19|20)\d\d[01]\d[0-3]\d", "%Y%m%d"),
    (r"\d\d?\.\d\d?\.\d{4}", "%d.%m.%Y"),  # nobody writes the month first with dots
    (r"\d\d?([-/])\d\d?\1\d{4}", "{first}{0}{second}{0}%Y"),
    (r"\d\d?([- /]?)[A-Za-z]{3,9}\1\d{4}", "%d{0}%B{0}%Y"),
    (r"\d\d?([- /])[A-Za-z]{3,9}\1\d\d", "%d{0}%B{0}%y"),
    (r"[A-Za-z]{3,9} \d\d?(,?) \d{4}", "%B %d{0} %Y"),
)
_CLOCK = re.compile(
    r"(?P<gap>[Tt_D-]|,? +|)(?P<clock>\d\d?:\d\d(?::\d\d)?|\d{6}(?:\d{3})?)(?P<fraction>\.\d+)?"
    r"(?P<noon> ?[AaPp][Mm])?(?P<zone> ?[A-Za-z]{1,4}| ?)(?P<offset>[+-]\d\d(?::?\d\d)?)?"
)
_ZONE_HOURS = {"Z": 0, "UTC": 0, "GMT": 0, "BST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3}
_ZONE_HOURS |= {"EST": -5, "EDT": -4, "HKT": 8, "SGT": 8, "JST": 9}


class DateOrderNeededError(Exception):
    """A date such as 05/01/2026 was met with no `date_order`."""


@dataclass(frozen=True)
class _Spelling:
    pattern: str
    hours_ahead: int | None  # of UTC; None if the text names no zone


class TimeParser:
    """Parses one file's times, block after block. The first numbers seen fix the unit."""

    def __init__(self, path: object, options: ReadOptions) -> None:
        self._path = path
        self._options = options
        self._unit: str | None = options.time_unit

    def __call__(self, cells: pl.Series) -> pl.Series:
        first = cells.drop_nulls().head(1).to_list()
        if not first:
            return cells.cast(pl.Int64)
        if re.fullmatch(r"[\d.,]+([eE]\+?\d+)?", first[0]) and not self._spelling(first[0]):
            return self._from_numbers(cells.str.replace(",", ".", literal=True))
        if re.search(r":\d\d,\d", first[0]):
            cells = cells.str.replace(r"(:\d\d),(\d)", "${1}.${2}")
        # One pass for each spelling is much faster than a pattern that takes them all.
        times = pl.repeat(None, len(cells), dtype=pl.Int64, eager=True)
        left = cells.is_not_null().arg_true()
        for _ in range(_MAX_SPELLINGS):
            if left.is_empty():
                break
            if spelling := self._spelling(cells[left[0]]):
                parsed = self._from_dates(cells.gather(left), spelling)
                if len(parsed) == len(cells) and not parsed.has_nulls():
                    return parsed
                times.scatter(left, parsed)
                left = left[1:].filter(parsed[1:].is_null())
            else:
                left = left[1:]
        return times

    def _spelling(self, text: str) -> _Spelling | None:
        for date_regex, date_pattern in _DATES:
            date = re.match(date_regex, text)
            if not date or not (clock := _CLOCK.fullmatch(text, date.end())):
                continue
            if text.isdigit() and (self._options.time_unit or len(text) not in (14, 17)):
                return None
            if "first" in date_pattern and self._options.date_order is None:
                raise DateOrderNeededError(text)
            first, second = ("%m", "%d") if self._options.date_order == "mdy" else ("%d", "%m")
            zone = clock["zone"].strip().upper()
            if zone and zone not in _ZONE_HOURS:
                return None
            hour = "%I" if clock["noon"] else "%H"
            pattern = date_pattern.format(*date.groups(), first=first, second=second)
            pattern += clock["gap"] + (
                f"{hour}:%M{':%S%.f' * (clock['clock'].count(':') - 1)}"
                if ":" in clock["clock"]
                else f"{hour}%M%S{'%.f' if len(clock['clock']) == 6 else '%3f'}"
            )
            pattern += re.sub(r"\w+", "%p", clock["noon"] or "") + clock["zone"]
            if clock["offset"]:
                return _Spelling(pattern + "%#z", 0)
            return _Spelling(pattern, _ZONE_HOURS.get(zone))
        return None

    def _from_dates(self, cells: pl.Series, spelling: _Spelling) -> pl.Series:
        repeats = cells.head(100).n_unique() <= 50  # a ladder's rows share a time; ticks do not
        times = cells.str.to_datetime(spelling.pattern, time_unit="ns", strict=False, cache=repeats)
        if spelling.hours_ahead is None and self._options.timezone:
            try:
                times = times.dt.replace_time_zone(
                    self._options.timezone, ambiguous="null", non_existent="null"
                )
            except pl.exceptions.PolarsError:
                raise LogError(
                    f"--timezone {self._options.timezone!r} is not a known zone. "
                    "Give one such as Europe/London or America/New_York."
                ) from None
        times = times.to_physical() - (spelling.hours_ahead or 0) * 3600 * NS_PER_UNIT["s"]
        # Placeholders such as 9999-12-31 overflow nanoseconds, and polars lets them wrap around.
        return null_outside(times, times, 0, int(_EPOCH_SECONDS[1]) * NS_PER_UNIT["s"])

    def _from_numbers(self, cells: pl.Series) -> pl.Series:
        numbers = cells.cast(pl.Float64, strict=False)
        self._unit = self._unit or self._epoch_unit(numbers)
        scale = NS_PER_UNIT[self._unit]
        # A float holds only 16 digits, so the whole part and the fraction are read apart.
        times = cells.cast(pl.Int64, strict=False) * scale
        if times.null_count() > numbers.null_count():
            if not self._options.time_unit and cells.str.contains(r"^\d\.?\d{0,5}[eE]").all():
                raise LogError(
                    f"{self._path}: its times are rounded to six digits, such as "
                    f"{cells.drop_nulls()[0]}. Export it again without opening it in a spreadsheet."
                )
            parts = cells.str.extract_groups(r"^(\d+)(\.\d+)?$").struct.unnest()
            whole = parts["1"].cast(pl.Int64, strict=False) * scale
            fraction = (parts["2"].cast(pl.Float64).fill_null(0) * scale).round().cast(pl.Int64)
            times = (whole + fraction).zip_with(
                whole.is_not_null(), (numbers * scale).round().cast(pl.Int64, strict=False)
            )
        earliest = 0 if self._options.time_unit else _EPOCH_SECONDS[0]
        seconds = numbers * (scale / 1e9)
        if self._options.time_unit and (seconds.drop_nulls().head(1) > _EPOCH_SECONDS[1]).any():
            raise LogError(
                f"{self._path}: with --time-unit {self._unit}, time {cells.drop_nulls()[0]} is "
                "after the year 2099. Give a smaller unit, or leave the flag out."
            )
        return null_outside(times, seconds, earliest, _EPOCH_SECONDS[1])

    def _epoch_unit(self, numbers: pl.Series) -> str:
        for unit, scale in NS_PER_UNIT.items():
            fits = (numbers * (scale / 1e9)).is_between(*_EPOCH_SECONDS)
            if fits.sum() > 0.9 * numbers.count():
                return unit
        raise LogError(
            f"{self._path}: its times are numbers whose size does not show their unit, such as "
            f"{numbers.drop_nulls()[0]:.15g}. Give --time-unit s, ms, us or ns. "
            "If they are a spreadsheet's day numbers, export them as dates with milliseconds."
        )
