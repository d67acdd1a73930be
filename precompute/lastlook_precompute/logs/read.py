"""Reading one log, or a desk's logs together under one set of flags."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TypeVar, cast

import polars as pl

from lastlook.config.model import model_key
from lastlook.errors import LogError
from lastlook_precompute.logs.adjustments import Adjustments, as_adjustments
from lastlook_precompute.logs.layout.cells import tidy
from lastlook_precompute.logs.layout.times import TimeFormat, epoch_unit, kind_of
from lastlook_precompute.logs.layout.zones import find_zone
from lastlook_precompute.logs.options import Flags, Log, ReadOptions, flag
from lastlook_precompute.logs.quotes import QuoteLog, as_quotes
from lastlook_precompute.logs.requests import Requests, as_requests
from lastlook_precompute.logs.scan import NoSuchInstrumentError, read_rows
from lastlook_precompute.logs.sheets import open_sheets
from lastlook_precompute.logs.ticks import Ticks, as_ticks

_WHY_UNUSED = {
    "time_unit": "no times are numbers that need it",
    "date_order": "no date has its day and month in doubt",
    "instrument": "no column names the pair, so all rows are taken to be of it. If one does, give "
    "--columns instrument=…",
    "side_of": "no side is a buy or a sell",
    "size_unit": "ticks have no sizes",
    "price_unit": "no log's prices are whole numbers",
    "tier": "no column names the tier. If one does, give --columns tier=…",
}

log = logging.getLogger(__name__)
readings = logging.getLogger(f"{__name__}.readings")

Read = TypeVar("Read", Adjustments, QuoteLog, Requests, Ticks)


@dataclass(frozen=True)
class Logs:
    """A desk's logs, each None unless it was given."""

    quotes: QuoteLog | None = None
    requests: Requests | None = None
    ticks: Ticks | None = None
    adjustments: Adjustments | None = None


def read_ticks(source: Log | Ticks, options: ReadOptions | None = None) -> Ticks:
    """Read `time, bid, ask`, `time, mid` or `time, side, price`. `Ticks` pass unchanged."""
    if isinstance(source, Ticks):
        return source
    return cast(Ticks, read_logs(options or ReadOptions(), ticks=source).ticks)


def read_logs(
    options: ReadOptions,
    quotes: Log | None = None,
    requests: Log | None = None,
    ticks: Log | None = None,
    adjustments: Log | None = None,
) -> Logs:
    """Read the logs that are given, under one set of flags. None is checked against another.

    Without quotes, the requests need no `quote_time`: it is then their `time`.
    """
    given = {"requests": requests, "quotes": quotes, "adjustments": adjustments, "ticks": ticks}
    sources = {kind: source for kind, source in given.items() if source is not None}
    flags = Flags(options, "ticks", len(sources) > 1, spare=("quote_time",) * (quotes is None))
    # --size-unit may be meant for only one log, so each is told how large the others' sizes are.
    desk = {k: read_rows(v, replace(flags, kind=k)) for k, v in sources.items() if k != "ticks"}
    sizes = {kind: abs(rows.arrays["size"]).max() for kind, rows in desk.items() if rows.arrays}
    # A small adjustment says nothing of the scale on which its log counts.
    largest = [size for kind, size in sizes.items() if kind != "adjustments" or size >= 1000]
    for kind in desk:
        desk[kind].other_largest_sizes = largest
    asked = None if requests is None else _report(as_requests(desk.pop("requests")))
    quoted = None if quotes is None else _report(as_quotes(desk.pop("quotes")))
    adjusted = None if adjustments is None else _report(as_adjustments(desk.pop("adjustments")))
    market = None if ticks is None else _report(as_ticks(read_rows(ticks, flags)))
    _report_unused_flags(flags)
    return Logs(quoted, asked, market, adjusted)


def read_ticks_by_pair(
    ticks: Log | Mapping[str, Log], pairs: Sequence[str], options: ReadOptions
) -> Iterator[tuple[str, Ticks]]:
    """The ticks of each of `pairs` that has any, one pair at a time to save memory.

    `ticks` is a log for each pair, or one log whose rows or files name their pairs.
    """
    if options.instrument is not None:
        raise LogError("--instrument does not apply here, since each pair's ticks are read.")
    used = set[str]()
    by_pair = {model_key(k): v for k, v in ticks.items()} if isinstance(ticks, Mapping) else None
    for pair in pairs:
        if (source := ticks if by_pair is None else by_pair.get(pair)) is None:
            continue
        assert not isinstance(source, Mapping)
        flags = Flags(replace(options, instrument=pair), "ticks", used=used)
        used.discard("instrument")
        with suppress(NoSuchInstrumentError):
            own = _report(as_ticks(read_rows(source, flags)))
            if by_pair is None and pairs[1:] and "instrument" not in used:
                raise LogError(
                    "neither a column nor the files' names say which pair the ticks are of. Name "
                    "the files as in EURUSD.csv, or give --columns instrument=…."
                )
            yield pair, own
    _report_unused_flags(Flags(options, "ticks", used=used))


def read_cells(
    source: Log, kind: str, columns: Sequence[str], encoding: str | None = None
) -> Iterator[tuple[str, ...]]:
    """A small table's rows as text: each row's place, such as `line 7`, then its `columns`."""

    def find_columns(header: Sequence[str]) -> dict[str, int]:
        words = [cell.strip().casefold() for cell in header]
        return {column: words.index(column) for column in columns if column in words}

    flags = Flags(ReadOptions(encoding=encoding), kind)
    for sheet in open_sheets(source, flags, lambda header: len(find_columns(header)), []):
        if len(places := find_columns(sheet.header)) < len(columns):
            wanted = " and ".join(columns)
            raise LogError(f"{sheet.name}: needs a header with the columns {wanted}.")
        for block in sheet.blocks(places):
            names = tidy(pl.col(columns).cast(pl.String), is_name=True)
            text = block.select("line", names.fill_null(""))
            for line, *cells in text.iter_rows():
                if any(cells):
                    yield f"{sheet.row_word} {line}", *cells


def read_time(text: str, name: str, options: ReadOptions | None = None) -> int:
    """A date or a time that the user gave as `name`, in nanoseconds since 1970 UTC."""
    cells, options = pl.Series([text.strip()]), options or ReadOptions()
    if kind_of(cells) == "date" and ":" not in text:
        cells += " 00:00"
    kind, zones = kind_of(cells), options.zones
    zone = zones.get("requests") or (kind != "epoch" and zones.get("")) or "UTC"
    own = TimeFormat(kind, epoch_unit(cells) or "ns", False, options.date_order, find_zone(zone))
    time_ns = None if own.needs_date else own.parse(cells)[0]
    if time_ns is None:
        raise LogError(f"{name} is {text[:60]!r}. Write it as 2026-01-05 or 2026-01-05T14:30:00Z.")
    return int(time_ns)


def _report(result: Read) -> Read:
    readings.info("%s", result.reading)
    return result


def _report_unused_flags(flags: Flags) -> None:
    """Once all logs are read: refuse a column that none has, and warn of other unused flags."""
    options, used = flags.options, flags.used | ({"instrument"} if "pair" in flags.used else set())
    for key, header in options.named_columns.items():
        if f"columns {key}" not in used:
            raise LogError(f"--columns {key}={header} fits no log that was given. Check its names.")
    for condition in options.conditions:
        if str(condition) not in used:
            raise LogError(f"{condition} names no column of the logs that were given. Check it.")
    for kind, zone in options.zones.items():
        if f"timezone {kind}" not in used:
            log.warning(
                "--timezone %s changed nothing: %s.",
                f"{kind}={zone}".lstrip("="),
                f"no {kind} were read whose dates lack a zone"
                if kind
                else "each log states its own zone, counts from 1970 in UTC, or has no dates. "
                f"To overrule a log, name it, as in --timezone ticks={zone}",
            )
    for name, reason in _WHY_UNUSED.items():
        if (value := getattr(options, name)) is not None and name not in used:
            log.warning("%s %s changed nothing: %s.", flag(name), value, reason)
