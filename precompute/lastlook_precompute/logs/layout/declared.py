"""What `columns.toml` and `vendors.toml` declare."""

import re
from functools import cache
from pathlib import Path
from typing import Literal

import msgspec


class LogKind(msgspec.Struct, forbid_unknown_fields=True):
    """Each text is a list of columns, with spaces between."""

    forms: list[str]  # a log has the first that it can. `size?` is optional in that form
    optional: str = ""
    may_be_empty: str = ""  # among its numbers. Words and names always may
    may_be_anything: str = ""  # a cell that is no number counts as empty
    may_have_no_rows: bool = False
    needs_prefix: str = ""  # beside other logs, `--columns side=…` is taken to be for them

    @property
    def columns(self) -> list[str]:
        names = " ".join(["time", "date", "fraction", *self.forms, self.optional])
        return list(dict.fromkeys(names.replace("?", "").split()))


class FindRule(msgspec.Struct, forbid_unknown_fields=True):
    """A column fits if its header and its first cells pass every test that the rule has."""

    header: str = ""  # matches the header's letters and digits, with or without a zone or unit
    unless: str = ""  # is nowhere in the header
    all: str = ""  # matches every word in the cells
    any: str = ""  # matches one of them
    distinct: tuple[int, int] | None = None  # the least and most different words
    holds: str = ""  # a test in `columns.HOLDS`
    logs: str = ""  # the kinds of log that the rule is for; all by default


class Column(msgspec.Struct, forbid_unknown_fields=True):
    type: Literal["time", "part of time", "price", "number", "name", "word", "id"]
    find: list[str | FindRule]  # the best first. A text is a rule with only a header
    prefers_distinct: tuple[int, int] | None = None  # such a column beats the order of `find`
    refuses_ties: bool = False  # between two headers. A form's columns always do
    in_every_row: bool = False  # of a file that has the column
    if_absent: str = ""  # the name in each row of a file without the column, if others have it
    dialects: dict[str, str] = {}  # each with a pattern to look for in the header

    def dialect(self, label: str) -> str | None:
        return next((n for n, x in self.dialects.items() if pattern(x).search(label.lower())), None)

    def rules(self, kind: str) -> list[FindRule]:
        rules = (FindRule(rule) if isinstance(rule, str) else rule for rule in self.find)
        return [rule for rule in rules if kind in (rule.logs or kind)]


class Vendor(msgspec.Struct, forbid_unknown_fields=True):
    columns: dict[str, str]
    header: str = ""
    rows: str = ""


class _Declared(msgspec.Struct, forbid_unknown_fields=True):
    logs: dict[str, LogKind]
    columns: dict[str, Column]
    dialects: dict[str, dict[str, str]]
    words: dict[str, str]


_HERE = Path(__file__).parent
_DECLARED = msgspec.toml.decode((_HERE / "columns.toml").read_bytes(), type=_Declared)
LOGS, COLUMNS, DIALECTS = _DECLARED.logs, _DECLARED.columns, _DECLARED.dialects
VENDORS = msgspec.toml.decode((_HERE / "vendors.toml").read_bytes(), type=dict[str, Vendor])


@cache
def any_header(kind: str) -> str:
    """A pattern for the header of any column that this kind of log must have."""
    names = sorted(COLUMNS.keys() & " ".join(LOGS[kind].forms).split())
    return "|".join(x.header for name in names for x in COLUMNS[name].rules(kind) if x.header)


@cache
def pattern(text: str) -> re.Pattern[str]:
    """A regular expression for lower case, in which `<name>` is an entry of `[words]`."""
    while found := re.search(r"<(\w+)>", text):
        text = text.replace(found[0], f"(?:{_DECLARED.words[found[1]]})")
    return re.compile(text)


def means(meaning: str, word: str) -> bool:
    """Whether the word is one of those that `[words]` lists for this meaning."""
    return bool(pattern(f"<{meaning}>").fullmatch(word))


def mentions(meaning: str, text: str) -> bool:
    return bool(pattern(f"<{meaning}>").search(text.lower()))
