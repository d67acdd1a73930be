"""A log as arrays in order of time, with a record of how it was read."""

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from pathlib import PurePath
from typing import Any, NamedTuple, Self

import numpy as np
import polars as pl
from numpy.typing import NDArray

from lastlook.config.tiers import MAX_TIERS
from lastlook.errors import LogError
from lastlook_precompute.logs.layout.cells import as_word
from lastlook_precompute.logs.layout.declared import means
from lastlook_precompute.logs.layout.layout import GROUP, Layout
from lastlook_precompute.logs.options import Flags
from lastlook_precompute.logs.timing import Mask, Places, Times, utc

BID, ASK = 0, 1  # the dealer's side
Lines = NDArray[np.uint32]  # line numbers, which run on from one file of a log to the next


class Group(NamedTuple):
    """An ignored column with only a few values, any of which might mark rows of another kind."""

    header: str
    values: list[str]
    codes: NDArray[np.integer]  # for each row, a place in `values`


@dataclass
class Rows:
    """One log on its way from cells to `Ticks`, `Quotes` or `Requests`."""

    name: str
    flags: Flags
    arrays: dict[str, NDArray[Any]] = field(default_factory=dict)  # by column, and `line`
    falls_back_at: int | None = None  # the first line at which time goes back by over a minute
    instrument: str | None = None  # from a column or from --instrument
    pair_in_name: str | None = None  # the pair that the file's name gives
    names: dict[str, list[str]] = field(default_factory=dict)  # for the arrays that hold codes
    layouts: dict[int, Layout] = field(default_factory=dict)  # of each sheet, by its first line
    resumptions: Counter[str] = field(default_factory=Counter)  # of quotes, by a --where's column
    other_largest_sizes: list[float] = field(default_factory=list)  # as the other logs write them
    notes: list[str] = field(default_factory=list)  # for the line that says how the log was read
    left_out: Counter[str] = field(default_factory=Counter)
    passed_over: list[str] = field(default_factory=list)

    @property
    def given(self) -> set[str]:
        """The columns that `--columns` settles."""
        return {name for layout in self.layouts.values() for name in layout.columns.given}

    @property
    def pair(self) -> str | None:
        """The two currencies, if a flag, a column or the file's name gives them."""
        self.flags.used.add("pair")
        is_pair = self.instrument and len(self.instrument) == 6 and self.instrument.isalpha()
        return self.instrument if is_pair else self.pair_in_name

    @property
    def group_header(self) -> str | None:
        """The header of the first `Group`, which errors suggest for `--where`."""
        return next((x.title for own in self.layouts.values() for x in own.groups.values()), None)

    def title(self, name: str) -> str:
        """The column's header or place, or "" if no file has it."""
        return next((x.columns[name].title for x in self.layouts.values() if name in x.columns), "")

    def locate(self, line: int) -> str:
        """Such as `line 7 of b.csv`."""
        layout = self.layouts[first := max(start for start in self.layouts if start <= line)]
        file = f" of {layout.columns.sheet_name}" if len(self.layouts) > 1 else ""
        return f"{layout.row_word} {line - first}{file}"

    def first_of(self, chosen: Mask) -> str:
        return self.locate(self.arrays["line"][chosen].min())

    def refuse(self, wrong: Mask, problem: str) -> None:
        """Raise an error that names the first wrong row, if there is one."""
        if count := np.count_nonzero(wrong):
            more = f" {count:,} rows are like this." if count > 1 else ""
            raise self.error(problem + more, self.arrays["line"][wrong].min())

    def error(self, problem: str, line: int | None = None) -> LogError:
        return LogError(f"{self.name}{'' if line is None else f', {self.locate(line)}'}: {problem}")

    def warn(self, problem: str) -> None:
        self.flags.warn(f"{self.name}: {problem}")

    def only(self, chosen: Mask | Places) -> Self:
        return replace(self, arrays={name: array[chosen] for name, array in self.arrays.items()})

    def without(self, unwanted: Mask, why: str) -> Self:
        self.left_out[why] += int(np.count_nonzero(unwanted))
        return self.only(~unwanted) if unwanted.any() else self

    def words(self, column: str) -> list[str]:
        """The word that each of a column's codes stands for."""
        return [as_word(name) for name in self.names[column]]

    def decode(self, column: str, codes: Mapping[str, int], other: int) -> NDArray[np.int8]:
        """For each row, the code of the first meaning that its word has, or else `other`."""
        known = (next((codes[x] for x in codes if means(x, w)), other) for w in self.words(column))
        return np.fromiter(known, np.int8).take(self.arrays[column])

    def decode_all(self, column: str, codes: Mapping[str, int], advice: str) -> NDArray[np.int8]:
        """As `decode`, but an unknown word is an error."""
        meanings = self.decode(column, codes, other=-1)
        if (unknown := meanings < 0).any():
            cell = self.names[column][self.arrays[column][unknown][0]]
            self.refuse(unknown, f"{column} {cell[:60]!r} {advice}")
        return meanings

    def groups(self, chosen: Mask | slice) -> list[Group]:
        return [
            Group(key.removeprefix(GROUP), values, self.arrays[key][chosen])
            for key, values in self.names.items()
            if key.startswith(GROUP)
        ]

    def tiers(self) -> list[str]:
        if len(tiers := self.names.get("tier", [])) > MAX_TIERS:
            raise self.error(
                f"has over {MAX_TIERS} tiers. Choose one with --tier, or give "
                f"`{self.flags.columns('tier=')}` if the column is not a tier of clients."
            )
        return tiers

    def by_tier(self) -> dict[str, Self]:
        parts = {x: np.flatnonzero(self.arrays["tier"] == n) for n, x in enumerate(self.tiers())}
        return {name: self.only(places) for name, places in parts.items() if len(places)}

    def describe(self, time_ns: Times) -> str:
        """The line that says how the log was read."""
        first, last = utc(time_ns[0], "s"), utc(time_ns[-1], "s")
        parts = [
            f"{len(time_ns):,} {self.flags.kind}"
            + (f" of {self.instrument}" if self.instrument else "")
            + (f" in {len(self.layouts):,} files" if len(self.layouts) > 1 else ""),
            f"{first} to {last.removeprefix(first[:11])} UTC",
            " / ".join(list(dict.fromkeys(map(str, self.layouts.values())))[:3]),
            *self.notes,
            "left out " + (", ".join(f"{n:,} {k}" for k, n in (+self.left_out).items()) or "none"),
        ]
        if "tier" in self.names:
            parts.insert(1, f"tiers {', '.join(self.names['tier'])}")
        if self.passed_over:
            parts.append(f"passed over {some_of({PurePath(x).name for x in self.passed_over})}")
        return " ".join(f"{self.name}: {'; '.join(parts)}".split())


def count_resumptions(is_offered: pl.Series, size: pl.Series) -> int:
    """How often one size's quotes go on, after rows that interrupted them."""
    offered = pl.col("offered")
    resumes = (offered & ~offered.shift() & (offered.cum_sum() > 1)).over("size")
    return int(pl.DataFrame({"offered": is_offered, "size": size}).select(resumes.sum()).item())


def some_of(texts: Collection[str]) -> str:
    return ", ".join(repr(text[:40]) for text in sorted(texts)[:10]) + ", …" * (len(texts) > 10)
