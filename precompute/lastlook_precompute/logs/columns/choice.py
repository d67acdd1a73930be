"""Which of a sheet's columns have been given a meaning, and which are still free."""

from collections.abc import Sequence

from lastlook.errors import LogError
from lastlook.tables.table import Floats
from lastlook_precompute.logs.cells import has_decimal_comma, parse_numbers
from lastlook_precompute.logs.columns import names
from lastlook_precompute.logs.options import COLUMNS, Flags
from lastlook_precompute.logs.sheets.sheet import Sheet
from lastlook_precompute.logs.words import as_word

# With several logs, these names in --columns are for the other logs unless they have a prefix.
_SELDOM_MEANT_FOR = {"ticks": ("side", "price", "size"), "quotes": ("side", "price")}


class Choice:
    """The place of each named column. Those of `--columns` come first, and cannot be overruled."""

    def __init__(self, sheet: Sheet, flags: Flags) -> None:
        self.sheet = sheet
        self.flags = flags
        self.places: dict[str, int] = {}
        self.given: set[str] = set()  # the names in --columns, even those set to no column
        self.filtered: set[int] = set()  # the places of the columns that --where reads
        named = flags.options.named_columns()
        for name in COLUMNS[flags.kind]:
            key = f"{flags.kind}.{name}" if f"{flags.kind}.{name}" in named else name
            if key in named and self._take_given(name, key, named[key]):
                self.given.add(name)
                flags.used.add(f"columns {key}")
        if len(set(self.places.values())) < len(self.places):
            raise LogError(f"{sheet.name}: --columns gives one column two meanings.")

    def _take_given(self, name: str, key: str, text: str) -> bool:
        header = [label.strip().lower() for label in self.sheet.header]
        may_be_for_another_log = self.flags.shared and key == name
        if may_be_for_another_log and name in _SELDOM_MEANT_FOR.get(self.flags.kind, ()):
            return False
        if text.isdecimal() and 1 <= int(text) <= len(self.sheet.sample):
            self.places[name] = int(text) - 1
        elif text and header.count(text.lower()) == 1:
            self.places[name] = header.index(text.lower())
        elif text and may_be_for_another_log and text.lower() not in header:
            return False
        elif text:
            raise LogError(
                f"{self.sheet.name}: --columns {key}={text} is not one of its columns: "
                f"{self.describe()}. Give a header, or a place from 1."
            )
        return True

    def find(self, text: str) -> int | None:
        """A column by the meaning that it was given, by its header, or by its place from 1."""
        header = [label.strip().lower() for label in self.sheet.header]
        if text.lower() in ("tier", "client") and text.lower() in self.places:
            return self.places[text.lower()]
        if text.lower() in header:
            return header.index(text.lower())
        if text.isdecimal() and 1 <= int(text) <= len(self.sheet.sample):
            return int(text) - 1
        return self.places.get(text.lower())

    def label(self, place: int | None) -> str:
        """The column's header, or "" if it has none."""
        return self.sheet.header[place] if self.sheet.header and place is not None else ""

    def title(self, place: int) -> str:
        """The column's header, or else its place from 1, as a flag would name it."""
        return self.label(place)[:40] or str(place + 1)

    def words(self, place: int) -> set[str]:
        """The words in a column's first cells, or only some of them if they are many."""
        distinct = list(dict.fromkeys(self.sheet.sample[place].to_list()))
        return {as_word(cell) for cell in distinct[:30] if cell}

    def numbers(self, place: int) -> Floats:
        """A column's first cells as prices, for the first instrument only."""
        sample = self.sheet.sample[place]
        if "instrument" in self.places and len(sample):
            symbols = self.sheet.sample[self.places["instrument"]]
            sample = sample.filter(symbols.eq_missing(symbols[0]))
        comma = has_decimal_comma(sample)
        return parse_numbers(sample, decimal_comma=comma, is_price=True).to_numpy()

    def free(self) -> list[int]:
        return [p for p in range(len(self.sheet.sample)) if p not in self.places.values()]

    def ignored(self) -> list[int]:
        """The free columns that --where does not read."""
        return [place for place in self.free() if place not in self.filtered]

    def named(self, name: str) -> list[int]:
        """The free columns that go by this name, the most fitting first."""
        return [p for p in names.find(name, self.sheet.header) if p not in self.places.values()]

    def take(self, name: str, places: Sequence[int]) -> None:
        """Give `name` the first of `places`, unless it already has a column."""
        if places and name not in self.given:
            self.places.setdefault(name, places[0])

    def take_named(self, name: str, places: Sequence[int] | None = None) -> None:
        """As `take`, but refuses two columns whose headers fit equally well."""
        places = self.named(name) if places is None else places
        labels = [self.label(place) for place in places[:2]]
        # `time` beside `time_ms` is not a conflict: `choose_times` picks the finer one.
        alike = {x.lower() if "time" in name else names.rank(name, x) for x in labels}
        if len(alike) < len(labels) and name not in self.given:
            raise LogError(
                f"{self.sheet.name}: has two columns for {name}, {labels[0]!r} and {labels[1]!r}. "
                f"Choose one by its place, as in {self.flags.columns(f'{name}={places[0] + 1}')}."
            )
        self.take(name, places)

    def describe(self) -> str:
        if self.sheet.header:
            return f"its header is {', '.join(self.sheet.header)[:200]!r}"
        first = ", ".join(column[0] or "" for column in self.sheet.sample if len(column))
        return f"it has no header, and starts {first[:200]!r}"
