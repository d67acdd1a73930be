"""What a log may be, what a reader must be told where one is ambiguous, and how it refuses."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, Literal, Protocol, Self, TypedDict

from lastlook.errors import LastlookError
from lastlook.files import StrPath

CHOICES = {
    "time_unit": ("s", "ms", "us", "ns"),
    "date_order": ("dmy", "mdy"),
    "side_of": ("dealer", "client"),
    "size_unit": ("millions", "thousands", "units"),
}


class Frame(Protocol):
    """A polars or pandas frame. pandas is never imported."""

    @property
    def columns(self) -> Any: ...


Log = StrPath | Sequence[StrPath] | Frame


class LogError(LastlookError):
    """A log cannot be read, or contradicts itself or another."""


class RowError(LogError):
    """One row of a log is wrong."""

    def __init__(self, path: object, line: int, problem: str) -> None:
        super().__init__(f"{path}, line {line}: {problem}")
        self.line = line


class ReadKeywords(TypedDict, total=False):
    """The fields of `ReadOptions`, as the keywords of a function that reads logs."""

    time_unit: Literal["s", "ms", "us", "ns"] | None
    date_order: Literal["dmy", "mdy"] | None
    timezone: str | None
    instrument: str | None
    side_of: Literal["dealer", "client"] | None
    size_unit: Literal["millions", "thousands", "units"] | None
    columns: str | Mapping[str, str | int] | None
    tier: str | None


@dataclass(frozen=True)
class ReadOptions:
    """Each field is the command-line flag of the same name. None lets the log decide."""

    time_unit: str | None = None
    date_order: str | None = None
    timezone: str | None = None
    instrument: str | None = None
    side_of: str | None = None
    size_unit: str | None = None
    columns: str | Mapping[str, str | int] | None = None
    tier: str | None = None

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            if (value := getattr(self, name)) is not None:
                if str(value).lower() not in choices:
                    raise LogError(f"{flag(name)} is {value!r}. Give one of {', '.join(choices)}.")
                object.__setattr__(self, name, value.lower())

    @classmethod
    def of(cls, keywords: Mapping[str, Any]) -> Self:
        known = [field.name for field in fields(cls)]
        if unknown := [name for name in keywords if name not in known]:
            raise TypeError(f"unknown keyword {unknown[0]!r}. Logs take {', '.join(known)}.")
        return cls(**keywords)


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")
