"""Reading a desk's quotes, requests and ticks, as docs/logs.md describes them.

A `Log` is a file, a folder, a pattern, a list of those, or a polars or pandas frame. A function
that reads logs takes `**options: Unpack[ReadKeywords]`, and `ReadOptions.of(options)` checks them.

    ticks = read_ticks(log, options)                                       # one log alone
    quotes, requests, ticks = read_logs(quotes, requests, ticks, options)  # a desk's, together

Both pass on what is read already. Each result's `reading` says in one line how it was read; the
line is also logged, and the commands print it. What only the caller knows is checked afterwards:

    ticks.check_pair(config.name, config.tick)
    ticks.check_latency(latency_ms)

`quotes.tiers` and `requests.tiers` hold each tier's rows by name, and are empty without a `tier`
column. `of_tier(name)` gives one tier's; quotes without the column hold for every tier.

Data goes one way: `sheets` (files and frames as cells), `columns` (which is which, and its values),
`gather` (`rows` in order of time), `ticks`, `quotes` or `requests` with their `checks`, `read`.
"""

from lastlook.errors import LogError
from lastlook_precompute.logs.labels import as_name
from lastlook_precompute.logs.options import Log, ReadKeywords, ReadOptions
from lastlook_precompute.logs.quotes import Quotes
from lastlook_precompute.logs.read import (
    read_logs,
    read_quotes,
    read_requests,
    read_requests_and_ticks,
    read_ticks,
    read_time,
)
from lastlook_precompute.logs.requests import Requests
from lastlook_precompute.logs.sheets.files import list_files
from lastlook_precompute.logs.ticks import Ticks

__all__ = [
    "Log",
    "LogError",
    "Quotes",
    "ReadKeywords",
    "ReadOptions",
    "Requests",
    "Ticks",
    "as_name",
    "list_files",
    "read_logs",
    "read_quotes",
    "read_requests",
    "read_requests_and_ticks",
    "read_ticks",
    "read_time",
]
