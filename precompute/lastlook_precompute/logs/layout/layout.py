"""A `Layout` says how a sheet is written: its columns, times, zone, numbers and wanted rows."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property
from pathlib import PurePath
from urllib.parse import unquote

import polars as pl

from lastlook_precompute.logs.layout import times
from lastlook_precompute.logs.layout.cells import has_decimal_comma, tidy
from lastlook_precompute.logs.layout.columns import Columns, find_columns
from lastlook_precompute.logs.layout.declared import COLUMNS, means, mentions
from lastlook_precompute.logs.layout.filters import RowFilter, find_filters
from lastlook_precompute.logs.layout.sample import ColumnSample, unit_in
from lastlook_precompute.logs.layout.times import UNIT_NS, TimeFormat
from lastlook_precompute.logs.layout.zones import find_zone
from lastlook_precompute.logs.options import Flags
from lastlook_precompute.logs.sheets.sheet import Sheet

GROUP = "group "  # starts the key of an ignored column that is read only to be checked
_MAX_GROUPS = 3


@dataclass(frozen=True)
class Layout:
    columns: Columns
    row_word: str  # a file has lines from 1, and a frame rows from 0
    times: dict[str, TimeFormat]  # for `time` and `quote_time`
    decimal_comma: bool
    filters: list[RowFilter]
    ignored: list[ColumnSample]

    @cached_property
    def groups(self) -> dict[str, ColumnSample]:
        """The ignored columns that sort the first rows into a few groups, or hold true or false."""
        counts = {sample: sample.cells.n_unique() for sample in self.ignored}
        varied = [x for x, count in counts.items() if 2 <= count <= min(10, len(x.cells) / 5)]
        truths = [x for x in counts if counts[x] == 1 and means("truth", min(x.words, default=""))]
        chosen = (sorted(varied, key=counts.__getitem__) + truths)[:_MAX_GROUPS]
        return {GROUP + sample.title: sample for sample in chosen}

    def __str__(self) -> str:
        """Such as `time, bid=3, ask=2; ignored 4; times in ms, since 1970 UTC`."""
        titles = {n: self.columns[n].title for n in (*self.columns.form, *self.columns)}
        columns = ", ".join(n if title == n else f"{n}={title}" for n, title in titles.items())
        ignored = ", ".join(x.title for x in self.ignored[:30]) + ", …" * (len(self.ignored) > 30)
        return f"{columns}{f'; ignored {ignored}' * bool(ignored)}; times {self.times['time'].how}"


def find_layout(sheet: Sheet, flags: Flags) -> Layout:
    """Refuses a sheet whose layout stays in doubt, and names the flag that settles it."""
    found = Columns(sheet.name, _samples(sheet, flags), flags)
    find_columns(found)
    # A date in the file's name dates times of day. It dates counts only among several files, since
    # a lone file's need not start at midnight.
    needs_day = found["time"].kind == "clock" or (found["time"].is_undated and sheet.is_one_of_many)
    if needs_day and "date" not in found and (day := _date_in(sheet.name)):
        found["date"] = ColumnSample(-1, "the file's name", pl.Series([day]), constant=pl.lit(day))
    names = [name for name in found if COLUMNS[name].type == "time"]
    prices = [sample.cells for name, sample in found.items() if COLUMNS[name].type == "price"]
    filters = find_filters(found)
    return Layout(
        columns=found,
        row_word=sheet.row_word,
        times={name: _with_zone(found, name, _time_format(found, name, sheet)) for name in names},
        decimal_comma=has_decimal_comma(*prices),
        filters=filters,
        ignored=[x for x in found.free() if x not in {each.sample for each in filters}],
    )


def _samples(sheet: Sheet, flags: Flags) -> list[ColumnSample]:
    """The sheet's own columns, then one for each of Hive's folders, such as `tier=fast/`."""
    first = sheet.first_rows.select(tidy(pl.all())).get_columns()
    labels, unit = sheet.header or [""] * len(first), flags.options.time_unit
    samples = [ColumnSample(place, labels[place], cells, unit) for place, cells in enumerate(first)]
    for key, _, value in (map(unquote, x.partition("=")) for x in PurePath(sheet.name).parts[:-1]):
        if sheet.header and key and value and key.lower() not in map(str.lower, labels):
            constant = pl.lit(None if value == "__HIVE_DEFAULT_PARTITION__" else value, pl.String)
            cells = pl.repeat(constant, sheet.first_rows.height, eager=True)
            samples.append(ColumnSample(len(samples), key, cells, unit, constant))
    return samples


def _date_in(name: str) -> str | None:
    """The last date in a path: `x-20140501.zip`, `2014/05/01/` or `year=2014/month=5/day=1/`."""
    path = PurePath(name).as_posix()
    path = re.sub(r"(?i)\b(?:month|day)=(\d\d?)\b", lambda found: found[1].zfill(2), path)
    dates = re.findall(r"(?<!\d)((?:19|20)\d\d)([-_./]?)(\d\d)\2(\d\d)(?!\d)", path)
    for year, _, month, day in reversed(dates):
        with suppress(ValueError):
            return str(date(int(year), int(month), int(day)))
    return None


def _time_format(found: Columns, name: str, sheet: Sheet) -> TimeFormat:
    sample, flags = found[name], found.flags
    cells, kind, order = sample.cells.drop_nulls(), sample.kind, _date_order(found)
    if kind == "date" and not cells.str.contains(r"\D").any():
        kind = "count"
    if kind not in ("epoch", "count"):
        return TimeFormat(kind, date_order=order)
    # A flag for several logs is meant for those whose numbers do not show their unit.
    given = None if flags.shared and kind == "epoch" else flags.use("time_unit")
    if not given and cells.str.contains(r"^\d\.?\d{0,5}[eE]").all():
        raise found.error(
            f"its times are rounded to six digits, such as {cells[0]}. Export it again without "
            "opening it in a spreadsheet."
        )
    if given in UNIT_NS and sample.numbers[0] * UNIT_NS[given] / 1e9 > times.LAST_S:
        raise found.error(
            f"with --time-unit {given}, time {cells[0]} is after the year 2099. Give a smaller "
            "unit, or leave the flag out."
        )
    if kind == "epoch" or given == "days":
        return TimeFormat(kind, given or times.epoch_unit(cells) or "ns", date_order=order)
    given = given or unit_in(sample.label, UNIT_NS)
    # The sample may span too few minutes to tell HHMMSS from a count, so take the first block.
    many = cells if sample.constant is not None else next(sheet.blocks({name: sample.place}))[name]
    many = many.cast(pl.String).str.strip_chars(' "').str.replace(",", ".", literal=True)
    for unit in [given] if given else UNIT_NS:
        if (is_hhmmss := times.shows_hhmmss(many, cells[0], unit)) or given:
            return TimeFormat(kind, unit, is_hhmmss, order)
    raise found.error(
        f"its times are numbers whose size does not show their unit, such as {cells[0]}. Give "
        "--time-unit s, ms, us or ns, or days for a spreadsheet's day numbers."
    )


def _date_order(found: Columns) -> str | None:
    """Where dates need an order and no flag gives one, it is dmy, and the caller checks that."""
    texts = [found[name].cells for name in ("time", "quote_time") if name in found]
    if "date" in found and len(dates := found["date"].cells.drop_nulls()):
        if not found.flags.options.date_order and dates.str.contains(r"^\d{6}$").all():
            raise found.error(
                f"its dates, such as {dates[0]!r}, could have the year, the month or the day "
                "first. Give --date-order ymd, mdy or dmy."
            )
        texts.append(times.as_dates(dates))
    if pl.concat(texts).str.contains(times.DAY_AND_MONTH).any():
        return found.flags.use("date_order") or "dmy"
    return found.flags.options.date_order


def _with_zone(found: Columns, name: str, own: TimeFormat) -> TimeFormat:
    """The zone is the first of: the cell's, this log's flag, the log's own, the general flag."""
    flags, given, sample = found.flags, found.flags.options.zones, found[name]
    key = flags.kind if flags.kind in given else ""
    is_dated = "date" in found or found["time"].kind == "moment"
    is_local = is_dated if own.needs_date else own.kind != "epoch" or own.unit not in UNIT_NS
    # MetaTrader counts from 1970 in its server's zone, which only a flag for this log can say.
    if not is_local and (own.kind == "clock" or not key):
        return replace(own, source="since 1970 UTC" if own.kind == "epoch" else "with no date")
    stated = [found[x].stated_zone for x in (name, "time", "date") if x in found]
    is_in_column = "zone" in found and not any(stated)
    texts = found["zone"].cells.to_list() if is_in_column else stated
    text = next(filter(None, texts), "")
    zone, by_flag = None if key else find_zone(text), find_zone(given.get(key, "UTC"))
    if zone is not None:
        own = replace(own, zone=by_flag if is_in_column else zone, takes_zone_column=is_in_column)
        own = replace(own, source=f"in {text}, as the log says")
    elif key in given:
        own = replace(own, zone=by_flag, source=f"in {given[key]}, by --timezone")
    else:
        own = replace(own, zone=None if text else 0, source="with no zone, taken as UTC")
    if times.name_their_zone(sample.cells):
        return replace(own, source="in the zone that each gives")
    if key in given and (zone in (None, by_flag) or (is_in_column and None in texts)):
        flags.used.add(f"timezone {key}")
    if own.zone is None:
        raise found.error(
            f"says that its times are in {text[:40]!r}, which is not one known zone. Give "
            "--timezone with one such as Asia/Kolkata."
        )
    if not text and key not in given and mentions("local", sample.label):
        flags.warn(
            f"{found.sheet_name}: its header {sample.label!r} does not say which zone is meant, so "
            "the times are read as UTC. Give --timezone."
        )
    return own
