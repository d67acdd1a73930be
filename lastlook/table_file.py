"""The archive that holds a table: named NumPy arrays in a zip, with a checksum."""

import hashlib
import re
import zipfile
from typing import Any, BinaryIO

import numpy as np

from lastlook.errors import TableError

FORMAT_VERSION = 2
MAX_TABLE_BYTES = 1_000_000_000
DAMAGED = "is truncated, damaged or not a lastlook table. Copy or solve it again."

_REQUIRED = {
    "format_version",
    "method",
    "config",
    "summaries",
    "checksum",
    "size",
    "inventory",
    "score",
    "volatility_bp",
    "quoted",
    "offset_bp",
    "tolerance_bp",
}
_OPTIONAL = re.compile(r"hedge_millions_per_minute|(score|offset_bp|tolerance_bp)_\d\d?")
_MAX_COMPRESSION = 30  # tables are written plain, and shrink by far less if someone packs them
_HARMLESS_BYTES = 4_000_000

Arrays = dict[str, Any]


def checksum(arrays: Arrays) -> str:
    digest = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        digest.update(f"{name} {array.dtype.str} {array.shape}".encode())
        digest.update(array.ravel(order="F").view(np.uint8))
    return digest.hexdigest()


def write(file: BinaryIO, arrays: Arrays) -> None:
    np.savez(file, **arrays, checksum=np.array(checksum(arrays)))


def read(file: BinaryIO) -> tuple[Arrays, str]:
    """The arrays and their checksum. What is not a table is refused before it is unpacked."""
    packed_bytes = file.seek(0, 2)
    with zipfile.ZipFile(file) as archive:
        members = {each.filename.removesuffix(".npy"): each for each in archive.infolist()}

        def unpack(name: str) -> Any:
            with archive.open(members[name]) as member:
                return np.lib.format.read_array(member)

        unpacked_bytes = sum(member.file_size for member in members.values())
        if unpacked_bytes > MAX_TABLE_BYTES:
            raise TableError("is over the limit of 1 GB. Solve it on a smaller grid.")
        if "format_version" not in members or members["format_version"].file_size > 1000:
            raise TableError(DAMAGED)
        if any(member.compress_type > zipfile.ZIP_DEFLATED for member in members.values()):
            raise TableError(DAMAGED)  # zipfile sets no bound on what the other methods unpack
        if (found := int(unpack("format_version"))) > FORMAT_VERSION:
            raise TableError(
                f"has table format {found}, newer than the format {FORMAT_VERSION} that this "
                "release reads. Upgrade lastlook, or solve the model again with this release."
            )
        if _REQUIRED - {*members} or not all(map(_OPTIONAL.fullmatch, {*members} - _REQUIRED)):
            raise TableError(DAMAGED)
        if unpacked_bytes > max(_MAX_COMPRESSION * packed_bytes, _HARMLESS_BYTES):
            raise TableError(
                "is compressed far more than a table can be. Use the file as `solve` wrote it."
            )
        arrays = {name: unpack(name) for name in members}
    if str(arrays.pop("checksum")) != (digest := checksum(arrays)):
        raise TableError("was altered: its checksum does not match. Copy or solve it again.")
    return arrays, digest
