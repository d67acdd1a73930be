"""Reading a desk's quotes, requests and ticks, as docs/logs.md describes them."""

from precompute.logs.options import LogError, ReadOptions
from precompute.logs.quotes import Quotes, read_quotes
from precompute.logs.requests import Requests, read_requests
from precompute.logs.ticks import Ticks, read_ticks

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
