"""What a reader must be told where a file is ambiguous, and how it refuses one."""

from dataclasses import dataclass
from typing import Literal

from lastlook.errors import LastlookError


class LogError(LastlookError):
    """A log cannot be read, or contradicts itself or another."""


class RowError(LogError):
    """One row of a log is wrong."""

    def __init__(self, path: object, line: int, problem: str) -> None:
        super().__init__(f"{path}, line {line}: {problem}")
        self.line = line


@dataclass(frozen=True)
class ReadOptions:
    """Each field is the command-line flag of the same name. None lets the file decide."""

    time_unit: Literal["s", "ms", "us", "ns"] | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    timezone: str = "UTC"
    instrument: str | None = None
    side_of: Literal["dealer", "client"] | None = None
    size_unit: Literal["millions", "thousands", "units"] | None = None
