"""Writing files whole or not at all."""

import hashlib
import os
import signal
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from lastlook.errors import LastlookError

StrPath = str | os.PathLike[str]


def would_replace(output: StrPath | None, files: Iterable[object]) -> bool:
    """Whether `output` is one of the `files`, under any name. Only paths among them count."""
    if output is None:
        return False
    for file in files:
        if isinstance(file, str | os.PathLike):
            with suppress(OSError):  # either may not exist yet
                if Path(output).resolve() == Path(file).resolve() or Path(output).samefile(file):
                    return True
    return False


def owner_only(path: StrPath, flags: int) -> int:
    """An `opener` for `open`. A file that it makes is its owner's alone from the first byte."""
    return os.open(path, flags, 0o600)


@contextmanager
def atomic_write(
    path: StrPath, waits_for_disk: bool = True, is_private: bool = False
) -> Iterator[BinaryIO]:
    """Yield a file that replaces `path` only if the block ends well. Makes missing folders."""
    target = Path(path)
    if target.is_dir():
        raise LastlookError(f"cannot write {target}: it is a folder. Name a file.")
    draft = target.with_name(f".{target.name}.{os.urandom(4).hex()}.tmp")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        file = open(draft, "xb", opener=owner_only if is_private else None)  # noqa: SIM115
        try:
            with file:
                yield file
                file.flush()
                if waits_for_disk:
                    os.fsync(file.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise LastlookError(
            f"cannot write {target}: {error.strerror or error}. "
            "Choose a folder that is writable and has room."
        ) from error


def check_replaceable(folder: Path, names: Sequence[str], command: str) -> None:
    """Refuse unless each of these files is missing, or is just as `command` last wrote it."""
    if folder.exists() and not folder.is_dir():
        raise LastlookError(f"cannot write logs in {folder}: it is a file. Name a folder.")
    for file in (folder / name for name in names):
        with suppress(OSError):
            if not file.is_file() or _checksum(file) in _record(folder, command).read_bytes():
                continue
        raise LastlookError(
            f"--logs would overwrite {file}, which `lastlook {command}` did not write, or which "
            "has changed since. Name another folder, or move that file."
        )


@contextmanager
def replacing_own(
    folder: Path, names: Sequence[str], command: str, is_private: bool = False
) -> Iterator[list[BinaryIO]]:
    """Yield a file for each name, and write all or none. They replace only `command`'s own.

    A hidden record of their checksums tells them from a desk's files of the same names.
    """
    check_replaceable(folder, names, command)
    with ExitStack() as drafts:
        record, *files = (
            drafts.enter_context(atomic_write(path, is_private=is_private))
            for path in (_record(folder, command), *(folder / name for name in names))
        )
        yield files
        for file in files:
            file.flush()
            record.write(_checksum(Path(file.name)))
        with uninterrupted():
            drafts.close()


def _record(folder: Path, command: str) -> Path:
    return folder / f".lastlook-{command}"


def _checksum(path: Path) -> bytes:
    with path.open("rb") as file:
        return f"{hashlib.file_digest(file, 'sha256').hexdigest()}\n".encode()


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Ignore Ctrl-C for a moment, in which it would leave something half done."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
