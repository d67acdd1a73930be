"""Reading a desk's quotes, requests and ticks, as docs/logs.md describes them."""

from precompute.logs.options import LogError, ReadOptions
from precompute.logs.ticks import Ticks, read_ticks

__all__ = ["LogError", "ReadOptions", "Ticks", "read_ticks"]
