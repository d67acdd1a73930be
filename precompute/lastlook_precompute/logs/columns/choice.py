"""Choosing a sheet's columns: by `--columns`, then by their names, then by what they hold."""

import logging
import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import polars as pl

from lastlook_precompute.logs import cells
from lastlook_precompute.logs.columns import names
from lastlook_precompute.logs.columns.spellings import Kind, kind_of
from lastlook_precompute.logs.columns.times import TimeParser
from lastlook_precompute.logs.options import COLUMNS, Flags, LogError, ReadOptions
from lastlook_precompute.logs.pairs import pair_of
from lastlook_precompute.logs.sheets.sheet import Sheet
from lastlook_precompute.logs.silences import SECOND_NS, time_step_ns

FORMS: dict[str, list[tuple[str, ...]]] = {
    "quotes": [("time", "mid", "size", "bid", "ask")],
    "requests": [("time", "quote_time", "side", "size", "price", "accepted")],
    "ticks": [("time", "bid", "ask"), ("time", "mid"), ("time", "side", "price")],
}
_PRICES = ("bid", "ask", "mid", "side", "price")
_QUARTER_HOUR_NS = 900 * SECOND_NS  # zones differ by whole ones

log = logging.getLogger(__name__)


def count_names(flags: Flags, line: Sequence[str]) -> int:
    """How many of the wanted columns a line names, were it the header."""
    wanted = {name for form in FORMS[flags.kind] for name in form}
    given = {text.lower() for text in flags.options.named_columns().values() if text[:1].isalpha()}
    if not all(label.isdigit() for label in line):  # FIX's tags count only among their kind
        line = [label for label in line if not label[:1].isdigit()]
    known = {place for name in wanted for place in names.find(name, line)[:1]} if line else set()
    return len(known | {place for place, label in enumerate(line) if label.lower() in given})


def choose_columns(sheet: Sheet, flags: Flags) -> dict[str, int]:
    """The place of each column to read. Raises LogError if one is missing."""
    return _Chooser(sheet, flags).choose()


class _Chooser:
    def __init__(self, sheet: Sheet, flags: Flags) -> None:
        self._sheet = sheet
        self._flags = flags
        self._places: dict[str, int] = {}
        self._given: set[str] = set()
        self._kinds: dict[int, Kind | None] = {}

    def choose(self) -> dict[str, int]:
        self._take_given()
        kind, places = self._flags.kind, self._places
        for name in COLUMNS[kind]:
            if name not in ("time", "date", "fraction", *(_PRICES if kind == "ticks" else ())):
                self._take_named(name)
        self._take("instrument", [p for p in self._free() if _holds_pairs(self._sheet.sample[p])])
        self._take_time()
        for name in ("time", "quote_time"):
            if name in places and name not in self._given:
                self._refine(name)
        if kind == "ticks":
            self._take_prices()
        form = next((form for form in FORMS[kind] if places.keys() >= set(form)), None)
        if form is None:
            raise LogError(f"{self._sheet.name}: {self._explain_missing()}")
        if kind == "ticks" and (spare := (places.keys() - set(form)) & set(_PRICES)):
            raise LogError(
                f"--columns names {min(spare)}, which ticks of `{', '.join(form)}` do not have."
            )
        return {name: places[name] for name in dict.fromkeys((*form, *places))}

    def _take_given(self) -> None:
        flags, header = self._flags, [label.strip().lower() for label in self._sheet.header]
        named = flags.options.named_columns()
        for name in COLUMNS[flags.kind]:
            key = f"{flags.kind}.{name}" if f"{flags.kind}.{name}" in named else name
            for_any = flags.shared and key == name
            if key not in named or (for_any and flags.kind == "ticks" and name in _PRICES[3:]):
                continue
            if (text := named[key]).isdecimal() and 1 <= int(text) <= len(self._sheet.sample):
                self._places[name] = int(text) - 1
            elif text and header.count(text.lower()) == 1:
                self._places[name] = header.index(text.lower())
            elif text and for_any and text.lower() not in header:
                continue
            elif text:
                raise LogError(
                    f"{self._sheet.name}: --columns {key}={text} is not one of its columns: "
                    f"{self._describe()}. Give a header, or a place from 1."
                )
            self._given.add(name)
            flags.used.add(f"columns {key}")
        if len(set(self._places.values())) < len(self._places):
            raise LogError(f"{self._sheet.name}: --columns gives one column two meanings.")

    def _free(self) -> list[int]:
        return [p for p in range(len(self._sheet.sample)) if p not in self._places.values()]

    def _named(self, name: str) -> list[int]:
        return [p for p in names.find(name, self._sheet.header) if p not in self._places.values()]

    def _kind(self, place: int) -> Kind | None:
        if place not in self._kinds:
            self._kinds[place] = kind_of(self._sheet.sample[place], self._flags.options.time_unit)
        return self._kinds[place]

    def _of_kind(self, *kinds: str) -> list[int]:
        return [place for place in self._free() if self._kind(place) in kinds]

    def _take(self, name: str, places: Sequence[int]) -> None:
        if places and name not in self._given:
            self._places.setdefault(name, places[0])

    def _take_named(self, name: str, places: Sequence[int] | None = None) -> None:
        places = self._named(name) if places is None else places
        labels = [self._sheet.header[place] for place in places[:2]]
        alike = {x.lower() if "time" in name else names.rank(name, x) for x in labels}
        if len(alike) < len(labels) and name not in self._given:
            raise LogError(
                f"{self._sheet.name}: has two columns for {name}, {labels[0]!r} and {labels[1]!r}. "
                f"Choose one by its place, as in {self._flags.columns(f'{name}={places[0] + 1}')}."
            )
        self._take(name, places)

    def _take_time(self) -> None:
        """A whole moment if there is one, or else a time of day and its date."""
        sample, header = self._sheet.sample, self._sheet.header
        kinds = {place: self._kind(place) for place in self._named("time")}
        named = [place for place, kind in kinds.items() if kind != "date"]
        if not self._named("date") and "date" not in self._places:
            named.sort(key=lambda place: kinds[place] in ("clock", "count"))
        self._take_named("time", named)
        for kind in ("moment", "clock", "epoch"):
            if "time" not in self._places and (found := self._of_kind(kind)):
                if header and found[1:] and self._flags.kind == "requests":
                    return  # its arrival and its decision are not the same
                self._take("time", found)
        if not header:  # the first that counts something other than the rows
            counts = self._of_kind("count")
            self._take(
                "time", [p for p in counts[:1] if not _is_index(sample[p]) or not counts[3:]]
            )
            self._take("time", counts[1:])
        self._take("time", list(kinds))
        if "time" in self._places and self._kind(self._places["time"]) in ("clock", "count"):
            self._take_named("date")
            later = r"(?i)val|settl|matur|deliver|expir"
            dates = [
                p for p in self._of_kind("date") if not (header and re.search(later, header[p]))
            ]
            self._take("date", dates)

    def _refine(self, name: str) -> None:
        """Whole seconds give way to a column of the same times, or gain one of their fractions."""
        place, header = self._places[name], self._sheet.header
        coarse = self._probe(place)
        if coarse.is_empty() or coarse.has_nulls():
            return
        if (step_ns := time_step_ns(coarse.to_numpy())) < SECOND_NS:
            return
        for other in self._free():
            label = header[other] if header else ""
            if name == "time" and names.rank("quote_time", label):
                continue
            fine = self._probe(other)
            if len(fine) != len(coarse) or fine.has_nulls() or not (fine % step_ns > 0).any():
                continue
            apart = (fine - coarse + step_ns) % _QUARTER_HOUR_NS - step_ns
            if (apart.abs() < step_ns).all():
                self._places[name] = other
                if name == "time" and self._kind(other) in ("clock", "count"):
                    self._take("date", [place])
                return
        if name == "time":
            self._take("fraction", [p for p in self._named("fraction") if self._is_fraction(p)])

    def _probe(self, place: int) -> pl.Series:
        """A column's first times, right but for their date and zone. Empty if it holds none."""
        sample, header = self._sheet.sample[place].head(100), self._sheet.header
        label = header[place] if header else ""
        # Only the unit that a header or a flag gives makes times of small numbers.
        unit = self._flags.options.time_unit if place in self._places.values() else None
        is_time = self._kind(place) in ("moment", "epoch", "clock")
        for order in ("dmy", "mdy") if is_time or unit or names.time_unit_in(label) else ():
            flags = Flags(ReadOptions(unit, order, "UTC"), self._flags.kind)
            with suppress(LogError):
                if not (times := TimeParser("", [label], sample, flags)(sample)).has_nulls():
                    return times
        return pl.Series(dtype=pl.Int64)

    def _is_fraction(self, place: int) -> bool:
        unit = names.time_unit_in(self._sheet.header[place]) or "ns"
        most = {"ms": 1e3, "us": 1e6}.get(unit, 1e9)
        return bool((self._sheet.sample[place].cast(pl.Float64, strict=False) < most).all())

    def _take_prices(self) -> None:
        """A tick's: two sides, a mid, a side and a price, or a lone price that stands for a mid."""
        sheet, places = self._sheet, self._places
        is_ladder = all(self._named(name) for name in ("mid", "size"))  # its sides vary by size
        if self._named("accepted") and names.find("quote_time", sheet.header):
            raise LogError(f"{sheet.name}: is a log of requests. Give the market's ticks.")
        for form in [("mid",)] * is_ladder + [("bid", "ask"), ("mid",)]:
            fits = places.keys() & set(_PRICES) <= set(form)
            if fits and all(name in places or self._named(name) for name in form):
                for name in form:
                    self._take_named(name)
                return
        if "mid" in places or {"bid", "ask"} & places.keys():
            return
        self._take("side", [p for p in self._free() if self._holds_sides(p)])
        if "side" in places:
            self._take("price", self._named("price") or self._price_columns())
            return
        if "price" in places:
            places["mid"] = places.pop("price")
            return
        prices = self._price_columns()
        if sheet.header:
            lone = [p for name in ("price", "bid", "ask") for p in self._named(name)]
            if len(prices) == 1 and prices[0] in lone:
                self._take("mid", prices)
                if prices[0] not in names.find("price", sheet.header):
                    label = sheet.header[prices[0]]
                    log.warning("%s: has one side only, %r, taken for the mid.", sheet.name, label)
        elif len(prices) == 1:
            self._take("mid", prices)
        elif len(prices) in (2, 3):  # a third is the last trade or the mid, between the two
            numbers = np.array([self._numbers(place) for place in prices])
            whole = numbers[:, (numbers > 0).all(axis=0)]
            lowest, *_, highest = np.argsort(whole.sum(axis=1), kind="stable")
            between = (whole >= whole[lowest]) & (whole <= whole[highest])
            if len(prices) == 2 or between.sum() >= 0.95 * between.size:
                places |= {"bid": prices[lowest], "ask": prices[highest]}

    def _holds_sides(self, place: int) -> bool:
        label = self._sheet.header[place] if self._sheet.header else ""
        words = set(cells.spellings(self._sheet.sample[place]).values())
        return bool(
            words & cells.BOOK_SIDES.keys() or re.search(r"(?i)md.?entry.?type|^269$", label)
        )

    def _numbers(self, place: int) -> np.ndarray[tuple[int], np.dtype[np.float64]]:
        """A column's first numbers, of one instrument."""
        sample = self._sheet.sample[place]
        if "instrument" in self._places and len(sample):
            symbols = self._sheet.sample[self._places["instrument"]]
            sample = sample.filter(symbols.eq_missing(symbols[0]))
        comma = cells.has_decimal_comma(sample)
        return cells.parse_numbers(sample, decimal_comma=comma, is_price=True).to_numpy()

    def _price_columns(self) -> list[int]:
        """Prices have decimals, move in small steps, and stay together. Volumes and ids do not."""
        columns = {p: x[x > 0] for p in self._free() if ((x := self._numbers(p)) > 0).any()}
        for is_like_price in (
            lambda x: (x % 1).any(),
            lambda x: np.count_nonzero(np.abs(np.diff(np.log(x))) > 0.01) <= len(x) / 10,
            lambda x: (np.diff(x) <= 0).any() or len(x) < 20,
        ):
            columns = {p: x for p, x in columns.items() if is_like_price(x)} or columns
        liveliest = max(columns.values(), key=lambda x: len(set(x)), default=np.ones(1))
        return [
            place
            for place, x in columns.items()
            if abs(np.log(np.median(x) / np.median(liveliest))) < 0.25
            and (len(set(x)) > 1 or len(set(liveliest)) < 5)
        ]

    def _describe(self) -> str:
        if self._sheet.header:
            return f"its header is {', '.join(self._sheet.header)[:200]!r}"
        first = ", ".join(column[0] or "" for column in self._sheet.sample if len(column))
        return f"it has no header, and starts {first[:200]!r}"

    def _explain_missing(self) -> str:
        forms = FORMS[self._flags.kind]
        missing = [x for x in forms[0] if x not in self._places and not self._named(x)] or ["time"]
        example = ",".join(f"{name}=…" for name in missing)
        if self._flags.kind == "ticks" and len(self._price_columns()) >= 4:
            return (
                f"has four or more prices in a row, as bars do: {self._describe()}. Give ticks, or "
                f"name the prices to read, as in {self._flags.columns('mid=…')}."
            )
        wanted = " or ".join(f"`{', '.join(form)}`" for form in forms[:2])
        return (
            f"has no column {', '.join(missing)}: {self._describe()}. It needs {wanted}. Give "
            f"{self._flags.columns(example)}, each with a header or a place from 1."
        )


def _holds_pairs(sample: pl.Series) -> bool:
    symbols = [text for text in sample.drop_nulls().unique() if not re.search(r"\d{3}", text)]
    return sum(pair_of(text) is not None for text in symbols) > sample.n_unique() / 3


def _is_index(sample: pl.Series) -> bool:
    return len(sample) > 2 and bool((sample.cast(pl.Int64, strict=False).diff() == 1).all())
