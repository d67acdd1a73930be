"""Writing files whole or not at all."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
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
