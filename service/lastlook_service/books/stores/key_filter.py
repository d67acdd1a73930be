"""Rules out most new keys without a search of SQLite's index, which costs as much as a decision."""

import sqlite3
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

_BYTE_BITS = 22  # 4 MB. Each million stored keys then lets 3% of new keys through to a search
_SHIFT = 64 - _BYTE_BITS
_MAX_KEYS_READ = 10_000_000  # with more, over a quarter of new keys need a search anyway
_KEYS_PER_READ = 256
_NEXT_KEYS = f"""
SELECT fingerprint FROM requests WHERE fingerprint >= ? ORDER BY fingerprint LIMIT {_KEYS_PER_READ}
"""


class KeyFilter:
    """A Bloom filter with one hash, which is the key itself. It never rules out a key in the index.

    The keys that the file had at the start are read a few at a time, in order, so that no start
    waits for them. The writer must `add` all later ones.
    """

    def __init__(self, reader: sqlite3.Connection) -> None:
        self._reader, self._bits = reader, bytearray(1 << _BYTE_BITS)
        self._first_unread, self._reads_left = -(1 << 63), _MAX_KEYS_READ // _KEYS_PER_READ

    def add(self, keys: NDArray[np.int64]) -> None:
        masks = (1 << (keys & 7)).astype(np.uint8)
        np.bitwise_or.at(np.frombuffer(self._bits, np.uint8), keys >> _SHIFT, masks)

    def possible(self, keys: Sequence[int]) -> list[int]:
        """Those of the keys that the index may have."""
        if self._reads_left and keys:
            self._read_on()
        bits, first_unread = self._bits, self._first_unread
        return [key for key in keys if bits[key >> _SHIFT] >> (key & 7) & 1 or key >= first_unread]

    def _read_on(self) -> None:
        try:
            keys = [key for (key,) in self._reader.execute(_NEXT_KEYS, (self._first_unread,))]
        except sqlite3.DatabaseError:  # a bad page must fail only the keys that are on it
            self._reads_left = 0
            return
        self.add(np.array(keys, np.int64))
        if len(keys) < _KEYS_PER_READ:
            self._first_unread, self._reads_left = 1 << 63, 0
        else:
            self._first_unread, self._reads_left = keys[-1], self._reads_left - 1
