"""What one column's header and first cells show."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import polars as pl
from numpy.typing import NDArray

from lastlook_precompute.logs.layout.cells import as_word, has_decimal_comma, plain_digits
from lastlook_precompute.logs.layout.declared import means, pattern
from lastlook_precompute.logs.layout.times import UNIT_NS, TimeFormat, TimeKind, epoch_unit, kind_of
from lastlook_precompute.logs.layout.zones import ZONE_WORDS, find_zone
from lastlook_precompute.logs.timing import time_step_ns

SIZE_UNITS = ("millions", "thousands")


@dataclass(eq=False)
class ColumnSample:
    place: int  # from 0
    label: str  # the header, or "" if there is none
    cells: pl.Series  # as tidy text
    time_unit: str | None = None  # the flag's
    constant: pl.Expr | None = None  # for a column that comes from the file's path

    @property
    def title(self) -> str:
        """The header, or else the place from 1, as a flag would name the column."""
        return self.label[:40] or str(self.place + 1)

    def fit(self, header: str) -> int:
        """2 if the label matches this pattern, 1 if it does but for a zone or unit, or else 0."""
        return fit(header, self.label)

    @cached_property
    def words(self) -> set[str]:
        """The different words in the cells, or only some of them if they are many."""
        return {as_word(cell) for cell in list(dict.fromkeys(self.cells.to_list()))[:30] if cell}

    @cached_property
    def numbers(self) -> NDArray[np.float64]:
        digits = plain_digits(self.cells, has_decimal_comma(self.cells), is_price=True)
        numbers = digits.cast(pl.Float64, strict=False).to_numpy()
        return np.where(np.abs(numbers) < 1e20, numbers, np.nan)

    @cached_property
    def kind(self) -> TimeKind | None:
        return kind_of(self.cells, self.time_unit)

    @property
    def is_undated(self) -> bool:
        return self.kind in ("clock", "count")

    @cached_property
    def times_ns(self) -> NDArray[np.int64]:
        """Empty unless every cell is a time. The date and the zone may be wrong."""
        stated = self.time_unit or unit_in(self.label, UNIT_NS)
        unit = epoch_unit(self.cells) if self.kind == "epoch" else stated
        if self.kind in ("moment", "clock") or (self.kind in ("epoch", "count") and unit):
            for order in ("dmy", "mdy"):
                times = TimeFormat(self.kind, unit or "ns", date_order=order).parse(self.cells)
                if not times.has_nulls():
                    return times.to_numpy()
        return np.empty(0, np.int64)

    @cached_property
    def step_ns(self) -> int:
        return time_step_ns(self.times_ns) if len(self.times_ns) else 0

    @property
    def fraction_ns(self) -> int:
        """For fractions of a second: the header's unit, or the largest that keeps them under 1."""
        largest = np.nan_to_num(self.numbers).max(initial=0)
        unit = next((unit for unit, ns in UNIT_NS.items() if largest * ns < 1e9), "ns")
        return UNIT_NS[unit_in(self.label, UNIT_NS) or unit]

    @property
    def stated_zone(self) -> str | None:
        """What the header says of its zone, known or not: `Time (EET)`, `time_ny`, `Time[G]`."""
        if offset := re.search(r"(?i)(UTC|GMT) ?[+-]\d[\d:]*", self.label):
            return offset[0]
        if (place := re.search(r"[A-Z][A-Za-z]+/[A-Za-z_]+", self.label)) and find_zone(place[0]):
            return place[0]
        words = _words(re.sub(r"(?i)new.york", "ny", self.label).replace("[G]", " gmt"))
        known = [word.upper() for word in words if word in ZONE_WORDS and " et " not in self.label]
        return next(iter(known + re.findall(r"[(\[]([A-Z]{2,4}T)[)\]]", self.label)), None)


@lru_cache(maxsize=2**15)
def fit(header: str, label: str) -> int:
    if len(label) > 80 or (label[:1].isdigit() and not label.isdigit()):
        return 0
    words = _words(re.sub(r"\(.*\)|\[(?!\d+\]).*\]", "", label))
    if pattern(header).fullmatch("".join(words)):
        return 2
    bare = (word for word in words if word not in ZONE_WORDS and not means("unit", word))
    return int(bool(pattern(header).fullmatch("".join(bare))))


def unit_in(label: str, units: Iterable[str]) -> str | None:
    words = [] if ":" in label else _words(label)  # `hh:mm:ss.ms` is a format
    return next((unit for unit in units for word in words if means(unit, word)), None)


def _words(label: str) -> list[str]:
    label = unicodedata.normalize("NFKC", label).replace("μ", "u")
    return re.findall(r"[a-z0-9]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", label).lower())
