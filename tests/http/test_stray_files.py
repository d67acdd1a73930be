"""A file that only looks like a table is refused before it is unpacked."""

import io
import struct
import tracemalloc
import zipfile

import numpy as np
import pytest

from lastlook import Table, TableError
from lastlook_service.tables.folder import scan
from tests.http.common import small_table

LARGE = 40_000_000


def npy(shape, dtype="<f8", content_bytes=0):
    file = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        file, {"descr": dtype, "fortran_order": False, "shape": shape}
    )
    return file.getvalue() + bytes(content_bytes)


def archive(members, of_a_table=True, method=zipfile.ZIP_DEFLATED, claimed_bytes=None):
    """A table's archive with these members put in, the last of which may lie about its size."""
    with zipfile.ZipFile(io.BytesIO(small_table().to_bytes())) as table:
        kept = {name: table.read(name) for name in table.namelist() if name not in members}
    with zipfile.ZipFile(file := io.BytesIO(), "w", method, compresslevel=1) as packed:
        for name, content in ((kept if of_a_table else {}) | members).items():
            packed.writestr(name, content)
        if claimed_bytes:
            packed.filelist[-1].file_size = claimed_bytes
    return file.getvalue()


def zeros():
    return npy((LARGE // 8,), content_bytes=LARGE)


def long_header():
    return b"\x93NUMPY\x02\x00" + struct.pack("<I", LARGE) + bytes(LARGE)


STRAYS = {
    "someone's array": lambda: archive({"arr_0.npy": zeros()}, of_a_table=False),
    "stored plain": lambda: archive({"arr_0.npy": zeros()}, False, zipfile.ZIP_STORED),
    "an unknown name": lambda: archive({"extra.npy": zeros()}),
    "a known name": lambda: archive({"offset_bp.npy": zeros()}),
    "a large version": lambda: archive({"format_version.npy": zeros()}),
    "another compression": lambda: archive({}, method=zipfile.ZIP_BZIP2),
    "a false size": lambda: archive({"score.npy": zeros()}, claimed_bytes=9000),
    "a false shape": lambda: archive({"score.npy": npy((LARGE,), content_bytes=80)}),
    "a false width": lambda: archive({"format_version.npy": npy((), f"<U{LARGE}", 8)}),
    "no width": lambda: archive({"method.npy": npy((10**15,), "|V0")}),
    "a long header": lambda: archive({"score.npy": long_header()}, claimed_bytes=9000),
    "no archive": lambda: bytes(LARGE),
}


@pytest.mark.parametrize("kind", STRAYS)
def test_a_stray_file_costs_little_memory(tmp_path, kind):
    (tmp_path / "stray.npz").write_bytes(content := STRAYS[kind]())
    tracemalloc.start()
    try:
        found = scan(tmp_path, {})["stray.npz"]
        with pytest.raises(TableError) as refusal:
            Table.from_bytes(content, "a store")  # as an audit reads the tables in a store
        peak_bytes = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert (found.tables, str(refusal.value)) == ((), f"a store: {found.error}")
    assert peak_bytes < LARGE / 10


def test_a_table_that_someone_compressed_is_served(tmp_path):
    (tmp_path / "packed.npz").write_bytes(archive({}))
    assert scan(tmp_path, {})["packed.npz"].tables[0].policy.version == small_table().version
