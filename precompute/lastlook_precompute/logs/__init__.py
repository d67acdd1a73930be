"""Reading a desk's quotes, requests and ticks, as docs/logs.md describes them.

A `Log` is a file, a folder, a pattern, a list of those, or a polars or pandas frame. A function
that reads logs takes `**options: Unpack[ReadKeywords]`, and `ReadOptions.of(options)` checks them.

    ticks = read_ticks(log, options)                    # one log alone
    logs = read_logs(options, quotes, requests, ticks)  # several, under one set of flags

Each result's `reading` says in one line how it was read, and the commands print that line. Checks
against another log or a model are in `evidence`.

The steps, in order:

    sheets/   open files and frames as tables of cells
    layout/   find each sheet's `Layout`, by the flags and by what `columns.toml` declares
    scan      keep the wanted rows of every sheet, as `parse` reads them, in order of time
    shapes/   reduce other shapes to one row for each tick, quote or request
    trust/    find the ticks and the times at which the mid is not to be trusted
    ticks, quotes, requests, adjustments    build the results, and check them

A new column, synonym, word or kind of log is an entry in `layout/columns.toml`.

Refused in one log: a usual spread over 100 bp; a lasting jump of a quarter; time that doubles back;
two series of prices; quotes with an unexplained second bid and ask; an order's rows with no id; a
`fill_price` 2% from `price`; many latencies over 15 minutes.

Refused between logs, day by day: ticks several bp from a fifth of the other log's prices, or 50 bp
from a fiftieth; prices that agree only when a clock is moved; bids priced like asks; fills while
not tradeable, or over 5 bp better than quoted, as forwards are; a value of an ignored column whose
rows match nothing in the other log.
"""

from lastlook.errors import LogError
from lastlook_precompute.logs.adjustments import Adjustments
from lastlook_precompute.logs.checks import BP
from lastlook_precompute.logs.layout.cells import as_name
from lastlook_precompute.logs.layout.pairs import pair_of
from lastlook_precompute.logs.options import Log, ReadKeywords, ReadOptions
from lastlook_precompute.logs.quotes import QuoteLog, Quotes, Rung, is_plausible_tick
from lastlook_precompute.logs.read import (
    Logs,
    read_cells,
    read_logs,
    read_ticks,
    read_ticks_by_pair,
    read_time,
    readings,
)
from lastlook_precompute.logs.requests import Requests
from lastlook_precompute.logs.rows import ASK, BID, Group, some_of
from lastlook_precompute.logs.sheets.files import check_outputs, name_of
from lastlook_precompute.logs.ticks import Ticks
from lastlook_precompute.logs.timing import (
    DAY_NS,
    HOUR_NS,
    MINUTE_NS,
    SECOND_NS,
    Mask,
    Times,
    longest_wait_ns,
    time_step_ns,
    utc,
)
