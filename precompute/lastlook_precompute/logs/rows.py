"""A log as arrays in order of time, with a record of how it was read."""

from bisect import bisect_right
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from pathlib import PurePath
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from lastlook.config.tiers import MAX_TIERS
from lastlook.errors import LogError
from lastlook_precompute.logs.columns.choice import Choice
from lastlook_precompute.logs.options import GROUP, Flags
from lastlook_precompute.logs.words import as_word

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
    headers: dict[str, str] = field(default_factory=dict)  # of the columns that were read
    group_header: str | None = None  # of the first `Group`, which errors suggest for --where
    first_choice: Choice | None = None  # the columns of the first sheet that has rows
    notes: list[str] = field(default_factory=list)  # for the line that says how the log was read
    left_out: Counter[str] = field(default_factory=Counter)
    sheets: list[tuple[int, str, str]] = field(default_factory=list)  # first line, name, row word
    layouts: dict[str, None] = field(default_factory=dict)  # the distinct ways sheets were read
    passed_over: list[str] = field(default_factory=list)

    def locate(self, line: int) -> str:
        """Such as `line 7 of b.csv`."""
        first, name, word = self.sheets[bisect_right(self.sheets, line, key=lambda s: s[0]) - 1]
        return f"{word} {line - first}" + (f" of {name}" if self.sheets[1:] else "")

    def first_of(self, chosen: NDArray[np.bool_]) -> str:
        return self.locate(self.arrays["line"][chosen].min())

    def refuse(self, wrong: NDArray[np.bool_], problem: str) -> None:
        """Raise an error that names the first wrong row, if there is one."""
        if count := np.count_nonzero(wrong):
            more = f" {count:,} rows are like this." if count > 1 else ""
            raise self.error(self.arrays["line"][wrong].min(), problem + more)

    def error(self, line: int, problem: str) -> LogError:
        return LogError(f"{self.name}, {self.locate(line)}: {problem}")

    def warn(self, problem: str) -> None:
        self.flags.warn(f"{self.name}: {problem}")

    def only(self, chosen: NDArray[np.bool_] | NDArray[np.intp]) -> Self:
        return replace(self, arrays={name: array[chosen] for name, array in self.arrays.items()})

    def without(self, unwanted: NDArray[np.bool_], why: str) -> Self:
        self.left_out[why] += int(np.count_nonzero(unwanted))
        return self.only(~unwanted) if unwanted.any() else self

    def words(self, column: str) -> list[str]:
        """The word that each of a column's codes stands for."""
        return [as_word(name) for name in self.names[column]]

    def decode(self, column: str, codes: Mapping[str, int], other: int) -> NDArray[np.int8]:
        """What each row's word means, by `codes`. An unknown word means `other`."""
        meanings = np.array([codes.get(word, other) for word in self.words(column)], np.int8)
        return meanings.take(self.arrays[column])

    def decode_all(self, column: str, codes: Mapping[str, int], advice: str) -> NDArray[np.int8]:
        """As `decode`, but an unknown word is an error."""
        meanings = self.decode(column, codes, other=-1)
        if (unknown := meanings < 0).any():
            cell = self.names[column][self.arrays[column][unknown][0]]
            self.refuse(unknown, f"{column} {cell[:60]!r} {advice}")
        return meanings

    def groups(self, chosen: NDArray[np.bool_] | slice) -> list[Group]:
        return [
            Group(key.removeprefix(GROUP), values, self.arrays[key][chosen])
            for key, values in self.names.items()
            if key.startswith(GROUP)
        ]

    def by_tier(self) -> dict[str, Self]:
        if len(tiers := self.names.get("tier", [])) > MAX_TIERS:
            raise LogError(
                f"{self.name}: has over {MAX_TIERS} tiers. Choose one with --tier, or give "
                f"`{self.flags.columns('tier=')}` if the column is not a tier of clients."
            )
        parts = {name: self.only(self.arrays["tier"] == n) for n, name in enumerate(tiers)}
        return {name: part for name, part in parts.items() if len(part.arrays["time"])}

    def describe(self, time_ns: NDArray[np.int64]) -> str:
        """The line that says how the log was read."""
        ends = np.datetime_as_string(time_ns[[0, -1]].astype("M8[ns]"), "s")
        first, last = (str(end).replace("T", " ") for end in ends)
        parts = [
            f"{len(time_ns):,} {self.flags.kind}"
            + (f" of {self.instrument}" if self.instrument else "")
            + (f" in {len(self.sheets):,} files" if self.sheets[1:] else ""),
            f"{first} to {last.removeprefix(first[:11])} UTC",
            " / ".join(list(self.layouts)[:3]),
            *self.notes,
            "left out " + (", ".join(f"{n:,} {k}" for k, n in (+self.left_out).items()) or "none"),
        ]
        if "tier" in self.names:
            parts.insert(1, f"tiers {', '.join(self.names['tier'])}")
        if self.passed_over:
            parts.append(f"passed over {some_of({PurePath(x).name for x in self.passed_over})}")
        return " ".join(f"{self.name}: {'; '.join(parts)}".split())


def some_of(texts: Collection[str]) -> str:
    return ", ".join(repr(text[:40]) for text in sorted(texts)[:10]) + ", …" * (len(texts) > 10)
