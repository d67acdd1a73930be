"""Reading a folder of tables again and again, loading only the files that changed.

Polling `stat` follows symbolic links and works on network and container mounts, where change
notifications are lost; a Kubernetes-style swap is just a file with a new inode.
"""

import errno
import os
import stat
import time
from dataclasses import dataclass, replace
from math import inf
from pathlib import Path

from lastlook.errors import TableError
from lastlook.policy import Policy
from lastlook.portfolio import Portfolio
from lastlook.tables.group import PortfolioTable, load_any_table

RETRY_S = 5.0  # before an unchanged file is read again, after a fault that may be temporary
REMOVAL_GRACE_S = 0.5  # bridges the gap in `rm` followed by `cp`


@dataclass(frozen=True)
class LoadedTable:
    """One model, or a variant of one. The pairs of a portfolio share a file."""

    policy: Policy
    file: str
    written_at: float
    loaded_at: float
    portfolio: Portfolio | None = None

    @property
    def variant(self) -> str | None:
        return self.policy.table.variant


@dataclass(frozen=True)
class TableFile:
    """The last good tables that a file held, and what is wrong with the file now."""

    tables: tuple[LoadedTable, ...] = ()
    error: str | None = None
    signature: tuple[int, ...] = ()
    retry_at: float = inf
    missing_since: float | None = None


def scan(folder: Path, known: dict[str, TableFile]) -> dict[str, TableFile]:
    """The folder's tables by file name. Raises OSError if it cannot be listed."""
    now = time.monotonic()
    files = {}
    with os.scandir(folder) as entries:
        for entry in entries:
            if entry.name.lower().endswith(".npz") and not entry.name.startswith("."):
                name = os.fsencode(entry.name).decode(errors="backslashreplace")
                files[name] = _refresh(entry, name, known.get(name, TableFile()), now)
    for name in known.keys() - files.keys():
        missing_since = known[name].missing_since or now
        if now - missing_since < REMOVAL_GRACE_S:
            files[name] = replace(known[name], missing_since=missing_since)
    return files


def _refresh(entry: os.DirEntry[str], name: str, known: TableFile, now: float) -> TableFile:
    try:
        status = entry.stat()
    except OSError as error:
        return TableFile(known.tables, f"cannot be read: {error.strerror}. Check what it links to.")
    if not stat.S_ISREG(status.st_mode):
        return TableFile(known.tables, "is not a regular file. Move it out of the folder.")
    # Taken before the read, so that a write during the read shows at the next scan.
    signature = (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    if signature == known.signature and now < known.retry_at and known.missing_since is None:
        return known
    may_hide_a_write = _is_within_one_tick(status.st_ctime_ns)
    try:
        tables = _load(entry.path, name, status.st_mtime)
    except TableError as error:
        fault = str(error).removeprefix(f"{entry.path}: ")
        may_pass = may_hide_a_write or _is_system_fault(error.__context__)
        return TableFile(known.tables, fault, signature, now + RETRY_S if may_pass else inf)
    if _versions(tables) == _versions(known.tables):
        tables = tuple(replace(table, written_at=status.st_mtime) for table in known.tables)
    return TableFile(tables, None, signature)


def _load(path: str, name: str, written_at: float) -> tuple[LoadedTable, ...]:
    table = load_any_table(path)
    if isinstance(table, PortfolioTable):
        portfolio = Portfolio(table)
        policies = portfolio.policies.values()
        return tuple(LoadedTable(p, name, written_at, time.time(), portfolio) for p in policies)
    if risk := table.shared_risk:
        raise TableError(f"holds only one pair of {risk.portfolio}. Serve the portfolio's file.")
    return (LoadedTable(Policy(table), name, written_at, time.time()),)


def _versions(tables: tuple[LoadedTable, ...]) -> list[str]:
    return [(table.portfolio or table.policy).version for table in tables]


def _is_within_one_tick(changed_ns: int) -> bool:
    """Whether a further write could leave the file's times as they are. Some keep whole seconds."""
    tick_ns = 10**7 if changed_ns % 10**9 else 2 * 10**9
    return abs(time.time_ns() - changed_ns) < tick_ns


def _is_system_fault(cause: BaseException | None) -> bool:
    """Whether the system failed, as with too many open files, and not the file itself.

    EINVAL is the file's fault: a damaged offset leads to a bad seek.
    """
    return cause.errno != errno.EINVAL if isinstance(cause, OSError) else type(cause) is MemoryError
