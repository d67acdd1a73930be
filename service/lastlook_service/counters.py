"""Counters that cost one addition in memory, and that any worker can sum over all workers.

prometheus-client's counters take a lock, and several microseconds in its multiprocess mode. Here
each worker writes to a memory-mapped file of its own. The file is kept when the worker dies, so
that no total ever falls. Each record in it holds the key's length, the number of counts, the key
and the counts.
"""

import mmap
import struct
import tempfile
from collections.abc import Iterator
from pathlib import Path

import msgspec

Key = tuple[str, ...]

CAPACITY_BYTES = 1 << 20  # room for about 10,000 rows
_HEADER = struct.Struct("II")
_COUNT_BYTES = 8


class Counters:
    """This worker's rows of counts. With several workers, all keep their files in `folder`."""

    def __init__(self, folder: Path | None = None) -> None:
        self._folder = folder
        self._rows: dict[Key, memoryview[float]] = {}
        self._used = 0
        if folder is None:
            self._memory = mmap.mmap(-1, CAPACITY_BYTES)
            return
        with tempfile.NamedTemporaryFile(dir=folder, delete=False) as file:
            file.write(bytes(CAPACITY_BYTES))  # writing to a sparse file on a full disk is a crash
            file.flush()
            self._memory = mmap.mmap(file.fileno(), CAPACITY_BYTES)

    def row(self, key: Key, length: int) -> "memoryview[float]":
        """The counts of `key`, to add to in place. They start at zero."""
        if key not in self._rows:
            self._rows[key] = self._append(key, length).cast("d")
        return self._rows[key]

    def totals(self) -> dict[Key, list[float]]:
        """Every row, summed over the workers, dead ones included."""
        files = [self._memory[: self._used]]
        if self._folder is not None:
            files = [path.read_bytes() for path in self._folder.glob("*")]
        totals: dict[Key, list[float]] = {}
        for content in files:
            for key, counts in _records(content):
                so_far = totals.get(key, [0.0] * len(counts))
                totals[key] = [a + b for a, b in zip(so_far, counts, strict=True)]
        return totals

    def _append(self, key: Key, length: int) -> memoryview:
        name = msgspec.json.encode(key)
        name += b" " * (-len(name) % _COUNT_BYTES)
        start = self._used + _HEADER.size + len(name)
        end = start + length * _COUNT_BYTES
        if end > CAPACITY_BYTES:  # the file is full: lose the count rather than fail the request
            return memoryview(bytearray(end - start))
        # Write the header last, so that another worker never reads half a key.
        self._memory[start - len(name) : start] = name
        self._memory[self._used : start - len(name)] = _HEADER.pack(len(name), length)
        self._used = end
        return memoryview(self._memory)[start:end]


def _records(content: bytes) -> Iterator[tuple[Key, tuple[float, ...]]]:
    at = 0
    while at + _HEADER.size < len(content):
        name_bytes, length = _HEADER.unpack_from(content, at)
        if not (name_bytes and length):
            return
        start = at + _HEADER.size + name_bytes
        key = msgspec.json.decode(content[start - name_bytes : start], type=Key)
        yield key, struct.unpack_from(f"{length}d", content, start)
        at = start + length * _COUNT_BYTES
