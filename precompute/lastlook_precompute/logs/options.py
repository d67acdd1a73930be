"""The options that settle what a log leaves ambiguous."""

import logging
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Literal, Protocol, Self, TypedDict

from lastlook.errors import LogError
from lastlook.text.files import StrPath
from lastlook_precompute.logs.layout.declared import LOGS
from lastlook_precompute.logs.layout.zones import find_zone

CHOICES = {
    "time_unit": ("s", "ms", "us", "ns", "days"),
    "date_order": ("dmy", "mdy", "ymd"),
    "side_of": ("dealer", "client"),
    "size_unit": ("millions", "thousands", "units"),
}

log = logging.getLogger(__name__)


class Frame(Protocol):
    """A polars or pandas frame. pandas is never imported."""

    @property
    def columns(self) -> Any: ...


Log = StrPath | Sequence[StrPath] | Frame
Where = str | Sequence[str] | Mapping[str, object]


@dataclass(frozen=True)
class Condition:
    """What `--where` asks of one column: that it holds one of `values`, or none of them."""

    kind: str  # the log that it is for, or "" for each log that has the column
    column: str
    excludes: bool
    values: tuple[str, ...]

    def __str__(self) -> str:
        column = f"{self.kind}.{self.column}" if self.kind else self.column
        return f"--where {column}{'!=' if self.excludes else '='}{' or '.join(self.values)}"


class ReadKeywords(TypedDict, total=False):
    """The fields of `ReadOptions`, as the keywords of a function that reads logs."""

    time_unit: Literal["s", "ms", "us", "ns", "days"] | None
    date_order: Literal["dmy", "mdy", "ymd"] | None
    timezone: str | None
    instrument: str | None
    side_of: Literal["dealer", "client"] | None
    size_unit: Literal["millions", "thousands", "units"] | None
    columns: str | Mapping[str, str | int | None] | None
    tier: str | None
    where: Where | None
    price_unit: float | None
    encoding: str | None


@dataclass(frozen=True)
class ReadOptions:
    """Each field is the command-line flag of the same name. None lets the log decide."""

    time_unit: str | None = None
    date_order: str | None = None
    timezone: str | None = None
    instrument: str | None = None
    side_of: str | None = None
    size_unit: str | None = None
    columns: str | Mapping[str, str | int | None] | None = None
    tier: str | None = None
    where: Where | None = None
    price_unit: float | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            if (value := getattr(self, name)) is not None:
                if str(value).lower() not in choices:
                    raise LogError(f"{flag(name)} is {value!r}. Give one of {', '.join(choices)}.")
                object.__setattr__(self, name, value.lower())
        for name in ("instrument", "tier"):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, str) and value.strip()):
                raise LogError(f"{flag(name)} is {value!r}. Give its name as the log spells it.")
        unit = self.price_unit
        if unit is not None and not (isinstance(unit, int | float) and 1e-18 <= unit <= 1):
            raise LogError(f"--price-unit is {unit!r}. Give one from 1e-18 to 1, such as 1e-5.")
        try:
            "".encode(self.encoding or "utf-8")
        except (LookupError, TypeError, ValueError):
            raise LogError(f"--encoding is {self.encoding!r}. Give one such as cp1251.") from None
        _ = self.zones, self.named_columns, self.conditions  # each checks its flag

    @classmethod
    def of(cls, keywords: Mapping[str, Any]) -> Self:
        known = [field.name for field in fields(cls)]
        if unknown := [name for name in keywords if name not in known]:
            raise TypeError(f"unknown keyword {unknown[0]!r}. Logs take {', '.join(known)}.")
        return cls(**keywords)

    @property
    def zones(self) -> dict[str, str]:
        """The zones of `--timezone`, keyed by log. The key "" is for every log."""
        zones = {}
        for entry in [] if self.timezone is None else str(self.timezone).split(","):
            kind, _, zone = (part.strip() for part in entry.rpartition("="))
            if kind not in ("", *LOGS) or find_zone(zone) is None:
                raise LogError(
                    f"--timezone {entry!r} is not a known zone. Give one such as Europe/London, "
                    "UTC+2 or NY+7, or one log's as in ticks=America/New_York."
                )
            zones[kind] = zone
        return zones

    @property
    def named_columns(self) -> dict[str, str]:
        """`--columns` as headers or places, keyed as `time` or `ticks.time`. "" means no column."""
        named: dict[str, str] = {}
        for given, header in _entries("--columns", self.columns, "time=Stamp,bid=3"):
            key = given.lower()
            kind, _, name = key.rpartition(".")
            logs = [log for name, log in LOGS.items() if kind in ("", name)]
            known = dict.fromkeys(name for log in logs or LOGS.values() for name in log.columns)
            if name not in known or not logs:
                raise LogError(
                    f"--columns names {given!r}. Write NAME=HEADER, where NAME is one of "
                    f"{', '.join(known)}, after the log, as in `ticks.bid`, if it is for one."
                )
            if key in named:
                raise LogError(f"--columns names {key} twice. Give it once.")
            named[key] = "" if header is None else str(header).strip()
        return named

    @property
    def conditions(self) -> list[Condition]:
        """Several values for one column are alternatives."""
        values: dict[tuple[str, str, bool], list[str]] = {}
        for given, value in _entries("--where", self.where, "tenor=SP"):
            column = given.removesuffix("!").strip()
            kind, dot, rest = column.partition(".")
            kind, column = (kind.lower(), rest) if dot and kind.lower() in LOGS else ("", column)
            if not column:
                raise LogError(f"--where is {self.where!r}. Write it as tenor=SP.")
            several = value if isinstance(value, list | tuple | set) else [value]
            texts = ["" if each is None else str(each).strip() for each in several]
            values.setdefault((kind, column, given.endswith("!")), []).extend(texts)
        return [Condition(*key, tuple(texts)) for key, texts in values.items()]


def _entries(name: str, given: Where | None, example: str) -> list[tuple[str, object]]:
    """The keys and values of a mapping, or of one or more texts such as `a=1,b=2`."""
    if isinstance(given, Mapping):
        return [(str(key).strip(), value) for key, value in given.items()]
    texts = given if isinstance(given, list | tuple) else [given] if given else []
    entries = [entry for text in texts for entry in re.split(r",(?=[^,]*=)", str(text))]
    if not all("=" in entry for entry in entries):
        raise LogError(f"{name} is {','.join(entries)!r}. Write it as {example}.")
    return [(key.strip(), value) for key, _, value in (entry.partition("=") for entry in entries)]


@dataclass(frozen=True)
class Flags:
    """The options for reading one log. `used` records each flag that had an effect."""

    options: ReadOptions
    kind: str  # a key of `LOGS`
    shared: bool = False  # whether the same flags serve other logs too
    used: set[str] = field(default_factory=set)
    spare: tuple[str, ...] = ()  # columns of the log's form that the caller can do without

    def use(self, name: str) -> str | None:
        """An option's value, which is recorded as used."""
        self.used.add(name)
        value: str | None = getattr(self.options, name)
        return value

    def warn(self, message: str) -> None:
        """Give each warning once, even if the log is read twice."""
        if message not in self.used:
            self.used.add(message)
            log.warning("%s", message)

    def where(self, example: str) -> str:
        """`--where` as an error should advise it."""
        return f"--where {self.kind}.{example}" if self.shared else f"--where {example}"

    def columns(self, example: str) -> str:
        """`--columns` as an error should advise it."""
        prefix = f"{self.kind}." if self.shared else ""
        return "--columns " + ",".join(prefix + entry for entry in example.split(","))


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")
