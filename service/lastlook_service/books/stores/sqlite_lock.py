"""The locks that keep a SQLite store to one server, whatever name a second one opens it by.

SQLite keeps the newest entries in `NAME-wal`, beside the name that it was given. Two servers that
reach one file by two names would each keep their own log, and overwrite each other's fills.

Closing any descriptor of a file drops all the POSIX locks that the process holds on it, SQLite's
included. So a server must open its store only once, and must close the descriptor that holds our
lock only after SQLite's connections.
"""

import fcntl
import logging
import os
import stat
import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from lastlook.text.files import owner_only
from lastlook_service.books.stores.store import StoreError

# Linux's "open file description" locks belong to the file itself, not to a name or a process.
_CAN_LOCK_THE_FILE = hasattr(fcntl, "F_OFD_SETLK")
# A `struct flock` for the first byte. SQLite's own locks are at 1 GB, so the two never meet.
_FLOCK = struct.Struct("hhqqi4x")
_FIRST_BYTE = _FLOCK.pack(fcntl.F_WRLCK, os.SEEK_SET, 0, 1, 0)

log = logging.getLogger(__name__)


@contextmanager
def lock(path: Path) -> Iterator[None]:
    """Be the store's only server until the block or the process ends. Makes a missing file."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with (
        open(f"{path}-lock", "ab", opener=owner_only) as name_lock,
        open(path, "ab", opener=owner_only) as store,
    ):
        try:
            # The lock on the name still holds if the store is replaced.
            fcntl.flock(name_lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if _CAN_LOCK_THE_FILE:
                fcntl.fcntl(store, fcntl.F_OFD_SETLK, _FIRST_BYTE)
        except BlockingIOError:
            raise _in_use(path) from None
        _make_private(path)
        if path.stat().st_nlink > 1:
            log.warning(
                f"{path} has other names (hard links). Always open it by this one: after a crash, "
                f"its newest entries are only in {path.name}-wal."
            )
        yield


def refuse_another_name(path: Path, file: BinaryIO) -> None:
    """Refuse a store whose server writes its log elsewhere, since `path` would show old books."""
    if _CAN_LOCK_THE_FILE and not Path(f"{path}-wal").exists():
        held_as, *_ = _FLOCK.unpack(fcntl.fcntl(file, fcntl.F_OFD_GETLK, _FIRST_BYTE))
        if held_as != fcntl.F_UNLCK:
            raise _in_use(path, ", under another name. To read it, use that name")


def _make_private(path: Path) -> None:
    """A store that everyone may read becomes its owner's. One given to a group alone stays so."""
    for file in files_of(path):
        with suppress(OSError):  # it may be missing, or another user's
            if (mode := file.stat().st_mode) & stat.S_IRWXO:
                file.chmod(mode & stat.S_IRWXU)


def files_of(path: Path) -> list[Path]:
    return [Path(f"{path}{suffix}") for suffix in ("", "-wal", "-shm", "-lock")]


def _in_use(path: Path, detail: str = "") -> StoreError:
    return StoreError(
        f"{path} is in use by another server{detail}. To serve it, stop that server, or let both "
        "share Redis: --store redis://HOST:6379"
    )
