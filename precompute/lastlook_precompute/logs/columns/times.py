"""A column of times as nanoseconds since 1970 UTC. A cell that is not a time becomes null."""

from collections.abc import Sequence

import polars as pl

from lastlook.errors import LogError
from lastlook_precompute.logs.cells import null_outside
from lastlook_precompute.logs.columns import names
from lastlook_precompute.logs.columns.counts import SPREADSHEET_DAY_OF_1970, CountParser
from lastlook_precompute.logs.columns.spellings import (
    CLOCK,
    EPOCH_SECONDS,
    Kind,
    Spelling,
    find_spelling,
    kind_of,
    normalized,
)
from lastlook_precompute.logs.options import Flags
from lastlook_precompute.logs.timing import DAY_NS, SECOND_NS
from lastlook_precompute.logs.zones import Zone, find_zone, to_utc

_MAX_SPELLINGS = 40
_LAST_NS = int(EPOCH_SECONDS[1]) * SECOND_NS


class DateOrderNeededError(Exception):
    """A date such as 05/01/2026 was met with no `date_order`."""


class TimeParser:
    """Parses one column, block after block."""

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
        unit = self._unit or (names.time_unit_in(labels[0]) if self.kind == "count" else None)
        self._parse_counts = CountParser(name, unit, is_epoch=self.kind == "epoch" and not unit)
        self.how: dict[str, None] = {}  # the unit and zones that were met, in words

    @property
    def needs_date(self) -> bool:
        return self.kind in ("clock", "count") and self._unit != "days"

    def __call__(
        self, cells: pl.Series, dates: pl.Series | None = None, zones: pl.Series | None = None
    ) -> pl.Series:
        stated = next(filter(None, map(names.zone_in, self._labels)), None)
        dates = None if dates is None else self._as_dates(dates)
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
            unit = names.NS_PER_UNIT[cells.dtype.time_unit]
            times = cells.to_physical()
            times = null_outside(times, times, 0, _LAST_NS // unit) * unit
            return self._in_utc(times, 0 if cells.dtype.time_zone else None, stated)
        if self.kind in ("epoch", "count"):
            return self._from_numbers(cells, dates, stated)
        cells = cells.cast(pl.String)
        if self.kind != "clock":
            return self._from_text(cells, stated)
        days_ns: pl.Series | int = 0
        if not cells.head(20).str.contains(r"^\d\d?:").all():
            days, cells = cells.str.extract_groups(CLOCK).struct.unnest()
            days_ns = days.cast(pl.Int64).fill_null(0) * DAY_NS
        if dates is None:
            self.how["with no date"] = None
            return self._from_text("1970-01-01 " + cells, None, is_local=True) + days_ns
        return self._from_text(dates + " " + cells, stated) + days_ns

    def _from_text(self, cells: pl.Series, stated: str | None, is_local: bool = False) -> pl.Series:
        """Parse one format at a time, which is much faster than a pattern that accepts them all."""
        cells = normalized(cells)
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
            if not is_local:
                parsed = self._in_utc(parsed, spelling.zone, stated)
            if len(parsed) == len(cells) and not parsed.has_nulls():
                return parsed
            times.scatter(left, parsed)
            left = left[1:].filter(parsed[1:].is_null())
        return times

    def _strptime(self, cells: pl.Series, spelling: Spelling) -> pl.Series:
        order = self._flags.use("date_order") if "{order}" in spelling.pattern else "dmy"
        if order is None:
            raise DateOrderNeededError(cells[0])
        if "{order}" in (pattern := spelling.in_order(order)):
            return _nulls(len(cells))
        repeats = cells.head(100).n_unique() <= 50  # a ladder's rows share a time; ticks do not
        # Placeholders such as 9999-12-31 overflow nanoseconds, and polars lets them wrap around.
        times = cells.str.to_datetime(pattern, time_unit="ns", strict=False, cache=repeats)
        return null_outside(times.to_physical(), times.to_physical(), 0, _LAST_NS)

    def _in_utc(self, wall_ns: pl.Series, own: Zone | None, stated: str | None) -> pl.Series:
        """The zone is the first of: the cell's, this log's flag, its header's, the general flag."""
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
        if names.is_local(self._labels[0]):
            self._flags.warn(
                f"{self._name}: its header {self._labels[0]!r} does not say which zone is meant, "
                "so the times are read as UTC. Give --timezone."
            )
        self.how["with no zone, taken as UTC"] = None
        return wall_ns

    def _from_numbers(
        self, cells: pl.Series, dates: pl.Series | None, stated: str | None
    ) -> pl.Series:
        if self._unit:
            self._flags.used.add("time_unit")
        times = self._parse_counts(cells)
        self.how[self._parse_counts.how] = None
        if dates is not None:
            midnight = self._from_text(dates + " 00:00", None, is_local=True)
            return self._in_utc(midnight + null_outside(times, times, 0, 2 * DAY_NS), None, stated)
        # MetaTrader counts from 1970 in its server's zone, which only a flag for this log can say.
        if self._parse_counts.is_wall_clock or self._flags.kind in self._flags.options.zones():
            return self._in_utc(times, None, stated)
        self.how["since 1970 UTC" if self.kind == "epoch" else "with no date"] = None
        return times

    def _as_dates(self, dates: pl.Series) -> pl.Series:
        """The dates as text to which a time of day can be appended."""
        first = (dates := dates.cast(pl.String)).head(20)
        if first.str.contains(":").any():
            return dates.str.replace(r"[ TD-]+\d\d?:.*", "")
        if first.str.contains(r"^\d{5}$").all():
            days = dates.cast(pl.Int32, strict=False) - SPREADSHEET_DAY_OF_1970
            return days.cast(pl.Date).cast(pl.String)
        if first.str.contains(r"^\d{6}$").all() and not self._flags.options.date_order:
            raise LogError(
                f"{self._name}: its dates, such as {first[0]!r}, could have the year, the month or "
                "the day first. Give --date-order ymd, mdy or dmy."
            )
        if first.str.contains(r"^\d{6}(\d\d)?$").all() and kind_of(first) != "date":
            return dates.str.replace(r"^(\d\d)(\d\d)", "${1}/${2}/")
        return dates


def _nulls(length: int) -> pl.Series:
    return pl.repeat(None, length, dtype=pl.Int64, eager=True)
