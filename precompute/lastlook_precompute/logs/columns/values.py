"""A sheet's cells as numbers and codes, or an error that names the first bad line."""

import re
from datetime import date
from pathlib import PurePath

import polars as pl

from lastlook.errors import LogError
from lastlook_precompute.logs import cells
from lastlook_precompute.logs.columns import names
from lastlook_precompute.logs.columns.choose import choose_columns
from lastlook_precompute.logs.columns.choose_times import fraction_unit_ns
from lastlook_precompute.logs.columns.times import TimeParser
from lastlook_precompute.logs.options import GROUP, LABELS, Flags
from lastlook_precompute.logs.sheets.sheet import NUMBERS, PRICES, Sheet
from lastlook_precompute.logs.timing import DAY_NS

_A_TIME = "is not a time. Write one such as 2026-01-05T14:30:00.250Z, or an epoch number"
_MAY_BE_EMPTY = {*LABELS, "fill_price"} - {"tier"}
_PROBLEMS = {
    **dict.fromkeys(NUMBERS, "is not a price. Write a plain positive number, such as 1.08345"),
    "size": "is not a size. Write a plain number, such as 2.5",
    "time": _A_TIME,
    "quote_time": _A_TIME,
    "tier": "is not a tier. Write its name",
}


class CellError(LogError):
    """A bad cell. `progress` is its line, so that the better of two failed readings is reported."""

    def __init__(self, message: str, progress: int) -> None:
        super().__init__(message)
        self.progress = progress


class ValueParser:
    """Parses one sheet's blocks. Only a price or an optional column may be empty."""

    def __init__(self, sheet: Sheet, flags: Flags, first_line: int) -> None:
        self._sheet = sheet
        self._flags = flags
        self._first_line = first_line
        self.choice = choose_columns(sheet, flags)
        self.places = self.choice.places
        self._times = {
            name: TimeParser(
                sheet.name,
                [self.label(each) for each in (name, "time", "date")],
                sheet.sample[place],
                flags,
            )
            for name, place in self.places.items()
            if name.endswith("time")
        }
        time, self._day = self._times["time"], None
        # A lone file's counts may start at any time, so its name does not date them.
        if time.needs_date and (sheet.is_one_of_many or time.kind == "clock"):
            self._day = None if "date" in self.places else _date_in(sheet.name)
        prices = (sheet.sample[place] for name, place in self.places.items() if name in PRICES)
        self._decimal_comma = cells.has_decimal_comma(*prices)

    def label(self, name: str) -> str:
        return self.choice.label(self.places.get(name))

    def describe(self) -> str:
        """Such as `time, bid=3, ask=2; ignored 4; times in ms, since 1970 UTC`."""
        titles = {name: self.choice.title(place) for name, place in self.places.items()}
        columns = [name if title == name else f"{name}={title}" for name, title in titles.items()]
        ignored = list(map(self.choice.title, self.choice.ignored()))
        how = [*self._times["time"].how, *["dated by the file's name"] * bool(self._day)]
        parts = [", ".join(columns), f"times {', '.join(how)}"]
        if ignored:
            parts.insert(1, f"ignored {', '.join(ignored[:30])}" + ", …" * (len(ignored) > 30))
        return "; ".join(parts)

    def parse(self, text: pl.DataFrame) -> pl.DataFrame | None:
        """The values, or None if a cell fails. The caller then tidies the block."""
        try:
            values = self._convert(text)
        except LogError:
            return None
        return None if self._faults(text, values) else values

    def parse_tidy(self, text: pl.DataFrame) -> pl.DataFrame:
        """Parse a tidied block, skipping blank rows and repeated headers. Raises on a bad cell."""
        is_blank_or_header = pl.all_horizontal(pl.col(list(self.places)[:4]).is_null())
        if text["time"].dtype == pl.String and self._sheet.header:
            is_blank_or_header |= pl.all_horizontal(
                pl.col(name).cast(pl.String).fill_null("") == self.label(name)
                for name in list(self.places)[:2]
            )
        values = self._convert(text := text.filter(~is_blank_or_header))
        if faults := self._faults(text, values):
            line, problem = min(faults, key=lambda fault: fault[0])
            where = f"{self._sheet.name}, {self._sheet.row_word} {line}"
            raise CellError(f"{where}: {problem}", self._first_line + line)
        return values

    def _convert(self, text: pl.DataFrame) -> pl.DataFrame:
        values = {"line": text["line"] + self._first_line}
        for name in self.places:
            column = text[name]
            if name in self._times:
                values[name] = self._convert_times(name, text, values)
            elif name in NUMBERS:
                values[name] = cells.parse_numbers(
                    column, decimal_comma=self._decimal_comma, is_price=name != "size"
                )
            elif name == "id":
                values[name] = ids = column.hash()
                if column.has_nulls():  # each row with no id is an order of its own
                    values[name] = ids.zip_with(column.is_not_null(), values["line"].hash())
            elif name in LABELS:
                values[name] = column.cast(pl.String)
        values |= {name: text[name].cast(pl.String) for name in text.columns if GROUP in name}
        return pl.DataFrame(values)

    def _convert_times(
        self, name: str, text: pl.DataFrame, values: dict[str, pl.Series]
    ) -> pl.Series:
        parser, dates = self._times[name], None
        if parser.needs_date and "date" in self.places:
            dates = text["date"]
        elif parser.needs_date and self._day:
            dates = pl.repeat(self._day, text.height, eager=True)
        elif parser.needs_date and self._times["time"].kind == "moment":
            dates = text["time"]
        times = parser(text[name], dates, text.get_column("zone", default=None))
        if name == "time" and "fraction" in self.places:
            sample = self._sheet.sample[self.places["fraction"]]
            ns = text["fraction"].cast(pl.Float64, strict=False)
            ns *= fraction_unit_ns(self.label("fraction"), sample)
            times += cells.null_outside(ns, ns, 0, 60e9).round().cast(pl.Int64)
        if name == "quote_time" and parser.needs_date:  # a quote from before midnight
            times -= (times - values["time"] > DAY_NS // 2).fill_null(False).cast(pl.Int64) * DAY_NS
        return times

    def _faults(self, text: pl.DataFrame, values: pl.DataFrame) -> list[tuple[int, str]]:
        """The first bad cell of each column."""
        faults = []
        if "overflow" in text and len(long := text["line"].filter(text["overflow"].is_not_null())):
            problem = (
                f"has more than {len(self._sheet.sample)} cells. Put quotes around a cell that "
                "holds the separator, or remove the row."
            )
            faults.append((long[0], problem))
        for column in values:
            name, kind = column.name, self._flags.kind
            may_be_empty = (
                name in _MAY_BE_EMPTY or GROUP in name or (name, kind) == ("size", "ticks")
            )
            if may_be_empty or not column.has_nulls():
                continue
            bad = text.filter(column.is_null())
            if name in PRICES and kind != "requests":
                bad = bad.filter(~cells.is_empty(bad[name]))
            if bad.height:
                faults.append((bad["line"][0], self._explain(name, bad.head(1))))
        return faults

    def _explain(self, name: str, row: pl.DataFrame) -> str:
        parts = [x for x in ("date", name, "fraction") if x in row] if "time" in name else [name]
        cell = " ".join(row[part].cast(pl.String)[0] or "" for part in parts)
        problem = f"{name} {cell[:60]!r} {_PROBLEMS[name]}, or remove the row."
        if name == "tier":
            return f"{problem} If the column is not a tier of clients, give `--columns tier=`."
        if name not in self._times:
            return problem
        if re.fullmatch(r"\d\d:\d\d\.\d", cell):
            return f"{problem} A spreadsheet has cut its date and hour: export it again."
        if self._times[name].kind == "count" and "date" in row:
            return f"{problem} Beside a date, a number counts from midnight: check --time-unit."
        if self._flags.options.timezone or names.zone_in(self.label(name)):
            return f"{problem} A time in the hour when the clocks change needs its offset."
        return problem


def _date_in(name: str) -> str | None:
    """The last date in a path: `x-20140501.zip`, `2014/05/01/` or `year=2014/month=5/day=1/`."""
    path = PurePath(name).as_posix()
    path = re.sub(r"(?i)\b(?:month|day)=(\d\d?)\b", lambda found: found[1].zfill(2), path)
    pattern = r"(?<!\d)((?:19|20)\d\d)([-_./]?)(\d\d)\2(\d\d)(?!\d)"
    for year, _, month, day in reversed(re.findall(pattern, path)):
        try:
            return str(date(int(year), int(month), int(day)))
        except ValueError:
            continue
    return None
