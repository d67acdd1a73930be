"""The file of one or more pairs' tables: named NumPy arrays in a zip, with a checksum."""

import hashlib
import io
import math
import os
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any, BinaryIO, Self

import msgspec
import numpy as np
from pydantic import ValidationError

from lastlook.config.model import Config
from lastlook.config.portfolio import PortfolioConfig
from lastlook.errors import TableError
from lastlook.text.files import StrPath, atomic_write

FORMAT_VERSION = 4
MAX_TABLE_BYTES = 1_000_000_000
DAMAGED = "is truncated, damaged or not a lastlook table. Copy or solve it again."

_ALWAYS_PRESENT = {"format_version", "config", "checksum"}
_KNOWN_ARRAY = re.compile(
    "format_version|checksum|method|config|summaries|size|inventory|volatility_bp|quoted|"
    r"hedge_millions_per_minute|shared_risk|variant|pair_\d+|"
    r"(score|offset_bp|tolerance_bp)(_\d\d?)?"
)
_PLAIN_BYTES = 8_000_000  # of numbers. A larger table is compressed, and a smaller loads quicker
# `write` never shrinks a table by more than this factor, so a file that unpacks to more is
# refused, unless it is small anyway.
_MAX_COMPRESSION = 30
_HARMLESS_BYTES = 4_000_000

Arrays = dict[str, Any]


class PairGroup:
    """What one file holds: a lone pair's `Table`, or a `PortfolioTable`. Each has `tables`."""

    config: Config | PortfolioConfig
    variant: str | None  # its name, if it is a second table for a trial

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.config.name} {self.version}>"

    @cached_property
    def version(self) -> str:
        """A hash of the content."""
        return checksum(self._contents())[:16]

    @property
    def file_name(self) -> str:
        return file_name(self.config, self.variant)

    def save(self, path: StrPath) -> None:
        """Write the file, whole or not at all."""
        with atomic_write(path) as file:
            write(file, self._contents())

    def to_bytes(self) -> bytes:
        buffer = io.BytesIO()
        write(buffer, self._contents())
        return buffer.getvalue()

    def as_loaded(self, arrays: Arrays, digest: str) -> Self:
        """Keep the file's own arrays, so that a copy has the version that journals know it by."""
        vars(self).update(_arrays=arrays, version=digest[:16])
        return self

    @cached_property
    def _arrays(self) -> Arrays:
        return {"format_version": np.array(FORMAT_VERSION), **self._make_arrays()}

    def _contents(self) -> Arrays:
        return self._arrays

    def _make_arrays(self) -> Arrays:
        raise NotImplementedError


def file_name(config: Config | PortfolioConfig, variant: str | None = None) -> str:
    """NAME.npz or NAME.VARIANT.npz, less whatever would hide it or put it in another folder."""
    name = config.name.replace("/", "_").replace("\\", "_").lstrip(".")
    name += f".{variant}.npz" if variant else ".npz"
    return os.fsdecode(name.encode())  # UTF-8 on disk, even in a locale that cannot spell the name


def as_json(value: object) -> Any:
    return np.array(msgspec.json.encode(value).decode())


def checksum(arrays: Arrays) -> str:
    digest = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        digest.update(f"{name} {array.dtype.str} {array.shape}".encode())
        digest.update(array.ravel(order="F").view(np.uint8))
    return digest.hexdigest()


def write(file: BinaryIO, arrays: Arrays) -> None:
    arrays = arrays | {"checksum": np.array(checksum(arrays))}
    if sum(array.nbytes for array in arrays.values() if array.dtype.kind == "f") > _PLAIN_BYTES:
        # As `savez_compressed`, at a level that is several times as fast.
        packed = io.BytesIO()
        with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            for name, array in arrays.items():
                with archive.open(f"{name}.npy", "w") as member:
                    np.lib.format.write_array(member, array)
        if sum(member.file_size for member in archive.filelist) <= _MAX_COMPRESSION * packed.tell():
            file.write(packed.getbuffer())
            return
    np.savez(file, **arrays)


def is_portfolio(arrays: Arrays) -> bool:
    return "pair_1" in arrays


@contextmanager
def reading(source: StrPath, content: bytes | None = None) -> Iterator[tuple[Arrays, str]]:
    """The arrays and checksum of the file `source`, or of `content` under that name.

    Any fault, in the reading or in the block that uses the arrays, becomes a `TableError`.
    """
    if content is None and Path(source).suffix == ".toml":
        raise TableError(f"{source}: is a config, not a table. Run `lastlook solve` on it first.")
    try:
        file = Path(source).open("rb") if content is None else io.BytesIO(content)  # noqa: SIM115
    except OSError as error:
        advice = "Name a file that `lastlook solve` wrote."
        raise TableError(f"{source}: {error.strerror}. {advice}") from None
    try:
        with file:
            yield _read(file)
    except ValidationError as error:
        key = ".".join(map(str, error.errors()[0]["loc"]))
        raise TableError(f"{source}: {_from_later_release(key)}") from None
    except TableError as error:
        raise TableError(f"{source}: {error}") from None
    except Exception as error:  # zipfile, zlib and NumPy raise a dozen kinds on damaged bytes
        raise TableError(f"{source}: {DAMAGED}") from error


def _read(file: BinaryIO) -> tuple[Arrays, str]:
    """The arrays and their checksum. What is not a table is refused before it is unpacked."""
    packed_bytes = file.seek(0, 2)
    with zipfile.ZipFile(file) as archive:
        members = {each.filename.removesuffix(".npy"): each for each in archive.infolist()}

        unpacked_bytes = sum(member.file_size for member in members.values())
        if unpacked_bytes > MAX_TABLE_BYTES:
            raise TableError("is over the limit of 1 GB. Solve it on a smaller grid.")
        if "format_version" not in members or members["format_version"].file_size > 1000:
            raise TableError(DAMAGED)
        if any(member.compress_type > zipfile.ZIP_DEFLATED for member in members.values()):
            raise TableError(DAMAGED)  # zipfile sets no bound on what the other methods unpack
        if (found := int(_unpack(archive, members["format_version"]))) > FORMAT_VERSION:
            raise TableError(
                f"has table format {found}, newer than the format {FORMAT_VERSION} that this "
                "release reads. Upgrade lastlook, or solve the model again with this release."
            )
        if _ALWAYS_PRESENT - members.keys():
            raise TableError(DAMAGED)
        if unpacked_bytes > max(_MAX_COMPRESSION * packed_bytes, _HARMLESS_BYTES):
            raise TableError(
                "is compressed far more than a table can be. Use the file as `solve` wrote it."
            )
        arrays = {name: _unpack(archive, member) for name, member in members.items()}
    if str(arrays.pop("checksum")) != (digest := checksum(arrays)):
        raise TableError("was altered: its checksum does not match. Copy or solve it again.")
    if unknown := [name for name in arrays if not _KNOWN_ARRAY.fullmatch(name)]:
        raise _from_later_release(unknown[0])
    return arrays, digest


def _from_later_release(key: str) -> TableError:
    """For a file whose checksum holds, so that what we cannot read in it is not damage."""
    return TableError(
        f"uses {key!r:.80} in a way that this release does not know, so a later release wrote it. "
        "Upgrade lastlook, or solve the model again with this release."
    )


def _unpack(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Any:
    """NumPy allocates what an array's header claims, so first compare that with the file's size."""
    with archive.open(member) as file:
        if np.lib.format.read_magic(file) != (1, 0):  # a later header may claim to be 4 GB long
            raise TableError(DAMAGED)
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        if not 0 < math.prod(shape) * dtype.itemsize == member.file_size - file.tell():
            raise TableError(DAMAGED)
        file.seek(0)
        return np.lib.format.read_array(file)
