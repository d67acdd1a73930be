"""Reading a desk's quotes, requests and ticks, as docs/logs.md describes them."""

from lastlook_precompute.logs.options import LogError, ReadOptions
from lastlook_precompute.logs.quotes import Quotes, read_quotes
from lastlook_precompute.logs.requests import Requests, read_requests
from lastlook_precompute.logs.ticks import Ticks, read_ticks

__all__ = [
    "LogError",
    "Quotes",
    "ReadOptions",
    "Requests",
    "Ticks",
    "read_quotes",
    "read_requests",
    "read_ticks",
]
