"""A column of times as nanoseconds since 1970 UTC. What is no time becomes null."""

import logging
import re
from collections.abc import Sequence

import polars as pl

from lastlook_precompute.logs.cells import null_outside
from lastlook_precompute.logs.columns import names
from lastlook_precompute.logs.columns.spellings import (
    CLOCK,
    EPOCH_SECONDS,
    NS_PER_UNIT,
    Kind,
    Spelling,
    find_spelling,
    kind_of,
    regular,
)
from lastlook_precompute.logs.options import Flags, LogError
from lastlook_precompute.logs.silences import DAY_NS, SECOND_NS
from lastlook_precompute.logs.zones import Zone, find_zone, to_utc

_MAX_SPELLINGS = 40
_AS_UTC = "with no zone, taken as UTC"
_LAST_NS = int(EPOCH_SECONDS[1]) * SECOND_NS
_SPREADSHEET_DAY_OF_1970 = 25_569

log = logging.getLogger(__name__)


class DateOrderNeededError(Exception):
    """A date such as 05/01/2026 was met with no `date_order`."""


class TimeParser:
    """Parses one column, block after block. The first block fixes what its numbers count."""

    def __init__(self, name: str, labels: Sequence[str], sample: pl.Series, flags: Flags) -> None:
        """`labels` are the column's header, then others that may state its zone."""
        self._name = name
        self._labels = labels
        self._flags = flags
        self.kind: Kind | None = kind_of(sample, flags.options.time_unit)
        if self.kind == "date" and not sample.str.contains(r"\D").any():
            self.kind = "count"
        # A flag for several logs is meant for those whose numbers do not show their unit.
        self._unit = None if flags.shared and self.kind == "epoch" else flags.options.time_unit
        self._scale = 0  # nanoseconds in one of the numbers
        self._is_hhmmss = False
        self.how: dict[str, None] = {}  # the unit and zones that were met, in words

    @property
    def needs_date(self) -> bool:
        return self.kind in ("clock", "count") and self._unit != "days"

    def __call__(
        self, cells: pl.Series, dates: pl.Series | None = None, zones: pl.Series | None = None
    ) -> pl.Series:
        stated = next(filter(None, map(names.zone_in, self._labels)), None)
        if dates is not None:
            dates = dates.cast(pl.String)
            if dates.head(20).str.contains(":").any():
                dates = dates.str.replace(r"[ TD-]+\d\d?:.*", "")
            elif dates.head(20).str.contains(r"^\d{5}$").any():  # a spreadsheet's day numbers
                days = dates.cast(pl.Int32, strict=False) - _SPREADSHEET_DAY_OF_1970
                dates = days.cast(pl.Date).cast(pl.String)
        if zones is None or stated:
            return self._parse(cells, dates, stated)
        times, zones = _nulls(len(cells)), zones.cast(pl.String).fill_null("")
        for zone in zones.unique():
            rows = (zones == zone).arg_true()
            own_dates = None if dates is None else dates.gather(rows)
            times.scatter(rows, self._parse(cells.gather(rows), own_dates, zone))
        return times

    def _parse(self, cells: pl.Series, dates: pl.Series | None, stated: str | None) -> pl.Series:
        if cells.null_count() == len(cells):
            return _nulls(len(cells))
        if isinstance(cells.dtype, pl.Datetime):
            unit = NS_PER_UNIT[cells.dtype.time_unit]
            times = cells.to_physical()
            times = null_outside(times, times, 0, _LAST_NS // unit) * unit
            return self._in_utc(times, 0 if cells.dtype.time_zone else None, stated)
        if self.kind in ("epoch", "count"):
            return self._from_numbers(cells, dates, stated)
        cells = cells.cast(pl.String)
        if self.kind != "clock":
            return self._from_text(cells, stated)
        days = None
        if cells.head(20).str.contains(r"^\d+(D| day)").any():
            days, cells = cells.str.extract_groups(CLOCK).struct.unnest()
        if dates is None:
            self.how["with no date"] = None
            times = self._from_text("1970-01-01 " + cells, None, is_wall=True)
        else:
            times = self._from_text(dates + " " + cells, stated)
        return (
            times
            if days is None
            else times + days.cast(pl.Int16, strict=False).cast(pl.Int64) * DAY_NS
        )

    def _from_text(self, cells: pl.Series, stated: str | None, is_wall: bool = False) -> pl.Series:
        """One pass for each spelling is much faster than a pattern that takes them all."""
        cells = regular(cells)
        times, left = _nulls(len(cells)), cells.is_not_null().arg_true()
        for _ in range(_MAX_SPELLINGS):
            if left.is_empty():
                break
            if not (spelling := find_spelling(cells[left[0]])):
                left = left[1:]
                continue
            parsed = self._strptime(
                cells if len(left) == len(cells) else cells.gather(left), spelling
            )
            if not is_wall:
                parsed = self._in_utc(parsed, spelling.zone, stated)
            if len(parsed) == len(cells) and not parsed.has_nulls():
                return parsed
            times.scatter(left, parsed)
            left = left[1:].filter(parsed[1:].is_null())
        return times

    def _strptime(self, cells: pl.Series, spelling: Spelling) -> pl.Series:
        order = self._flags.take("date_order") if "{order}" in spelling.pattern else "dmy"
        if order is None:
            raise DateOrderNeededError(cells[0])
        if "{order}" in (pattern := spelling.in_order(order)):
            return _nulls(len(cells))
        repeats = cells.head(100).n_unique() <= 50  # a ladder's rows share a time; ticks do not
        # Placeholders such as 9999-12-31 overflow nanoseconds, and polars lets them wrap around.
        times = cells.str.to_datetime(pattern, time_unit="ns", strict=False, cache=repeats)
        return null_outside(times.to_physical(), times.to_physical(), 0, _LAST_NS)

    def _in_utc(self, wall_ns: pl.Series, own: Zone | None, stated: str | None) -> pl.Series:
        """The cell's own zone holds, then the log's flag, its header or column, and any flag."""
        if own is not None:
            self.how["in the zone that each gives"] = None
            return to_utc(wall_ns, own)
        given = self._flags.options.zones()
        if stated and self._flags.kind not in given and (zone := find_zone(stated)) is not None:
            if "" in given and find_zone(given[""]) == zone:
                self._flags.used.add("timezone ")
            self.how[f"in {stated}, as the log says"] = None
            return to_utc(wall_ns, zone)
        for key in (self._flags.kind, ""):
            if key in given:
                self._flags.used.add(f"timezone {key}")
                self.how[f"in {given[key]}, by --timezone"] = None
                return to_utc(wall_ns, find_zone(given[key]) or 0)
        if stated:
            raise LogError(
                f"{self._name}: says that its times are in {stated[:40]!r}, which is not one "
                "known zone. Give --timezone with one such as Asia/Kolkata."
            )
        if _AS_UTC not in self.how and names.is_local(self._labels[0]):
            log.warning(
                "%s: its header %r does not say which zone is meant, so the times are read as "
                "UTC. Give --timezone.",
                *(self._name, self._labels[0]),
            )
        self.how[_AS_UTC] = None
        return wall_ns

    def _from_numbers(
        self, cells: pl.Series, dates: pl.Series | None, stated: str | None
    ) -> pl.Series:
        is_float = cells.dtype.is_float()
        whole = None if is_float else cells.cast(pl.Int64, strict=False)
        if whole is None or whole.null_count() > cells.null_count():
            cells, whole = cells.cast(pl.String).str.replace(",", ".", literal=True), None
        numbers = (cells if whole is None else whole).cast(pl.Float64, strict=False)
        if self._unit and self._flags.take("time_unit") == "days":
            ms = ((numbers - _SPREADSHEET_DAY_OF_1970) * 86_400_000).round()
            ms = null_outside(ms, ms, EPOCH_SECONDS[0] * 1e3, EPOCH_SECONDS[1] * 1e3)
            return self._in_utc(ms.cast(pl.Int64) * 10**6, None, stated)
        if not self._scale:
            self._choose_unit(cells, numbers)
        times = _exactly(cells, numbers, self._scale) if whole is None else whole * self._scale
        seconds = numbers * (self._scale / 1e9)
        if is_float:  # which holds an epoch to a quarter of a microsecond
            times = (times + 500) // 1000 * 1000
        if self._is_hhmmss:
            clock = times // SECOND_NS
            times = null_outside(times, _is_hhmmss(clock).cast(pl.Int8), 1, 1)
            times -= (clock // 10_000 * 2400 + clock // 100 * 40) * SECOND_NS
        if dates is not None:
            midnight = self._from_text(dates + " 00:00", None, is_wall=True)
            return self._in_utc(midnight + null_outside(times, times, 0, 2 * DAY_NS), None, stated)
        is_epoch = self.kind == "epoch" and not self._unit
        times = null_outside(times, seconds, EPOCH_SECONDS[0] * is_epoch, EPOCH_SECONDS[1])
        if self._flags.kind in self._flags.options.zones():  # MetaTrader counts in its server's
            return self._in_utc(times, None, None)
        self.how["since 1970 UTC" if self.kind == "epoch" else "with no date"] = None
        return times

    def _choose_unit(self, cells: pl.Series, numbers: pl.Series) -> None:
        given, example = self._unit, cells.drop_nulls()[0]
        if not given and cells.cast(pl.String).head(1000).str.contains(r"^\d\.?\d{0,5}[eE]").all():
            raise LogError(
                f"{self._name}: its times are rounded to six digits, such as {example}. "
                "Export it again without opening it in a spreadsheet."
            )
        unit = given or (names.time_unit_in(self._labels[0]) if self.kind == "count" else None)
        for each in [unit] if unit else NS_PER_UNIT:
            seconds = (numbers * (NS_PER_UNIT[each] / 1e9)).drop_nulls()
            if self.kind == "count":
                self._is_hhmmss = _shows_hhmmss(seconds, cells, each)
            if (
                unit
                or self._is_hhmmss
                or seconds.is_between(*EPOCH_SECONDS).sum() > len(seconds) / 2
            ):
                if (seconds.head(1) > EPOCH_SECONDS[1]).any():
                    raise LogError(
                        f"{self._name}: with --time-unit {each}, time {example} is after the "
                        "year 2099. Give a smaller unit, or leave the flag out."
                    )
                self._scale = NS_PER_UNIT[each]
                self.how["as HHMMSS" if self._is_hhmmss else f"in {each}"] = None
                return
        raise LogError(
            f"{self._name}: its times are numbers whose size does not show their unit, such as "
            f"{example}. Give --time-unit s, ms, us or ns, or days for a spreadsheet's day numbers."
        )


def _exactly(cells: pl.Series, numbers: pl.Series, scale: int) -> pl.Series:
    """A float holds only 16 digits, so the whole part and the fraction are read apart."""
    whole, fraction = cells.str.extract_groups(r"^(\d+)(\.\d+)?$").struct.unnest()
    times = whole.cast(pl.Int64, strict=False) * scale
    times += (fraction.cast(pl.Float64).fill_null(0) * scale).round().cast(pl.Int64)
    return times.zip_with(
        times.is_not_null(), (numbers * scale).round().cast(pl.Int64, strict=False)
    )


def _is_hhmmss(clock: pl.Series) -> pl.Series:
    return (clock % 100 < 60) & (clock % 10_000 < 6000) & (clock < 240_000)


def _shows_hhmmss(seconds: pl.Series, cells: pl.Series, unit: str) -> bool:
    """A count of seconds passes through 60 to 99 in every hundred, and a clock never does."""
    clock = seconds.cast(pl.Int64, strict=False).drop_nulls().unique()
    if clock.is_empty() or _is_hhmmss(clock).sum() < 0.99 * len(clock):
        return False
    digits = 5 + len(str(SECOND_NS // NS_PER_UNIT[unit]))
    padded = re.fullmatch(rf"0\d{{{digits - 1}}}(\.\d+)?", str(cells.drop_nulls()[0]))
    varied = (clock // 100).n_unique() >= 4 and (clock % 100).n_unique() >= 20
    return varied or (bool(padded) and len(clock) >= 10 and (clock // 100).n_unique() >= 2)


def _nulls(length: int) -> pl.Series:
    return pl.repeat(None, length, dtype=pl.Int64, eager=True)
