"""A desk's three logs, read under one set of flags."""

from lastlook_precompute.logs.options import Log, ReadOptions
from lastlook_precompute.logs.quotes import Quotes, read_quotes
from lastlook_precompute.logs.requests import Requests, read_requests
from lastlook_precompute.logs.ticks import Ticks, read_ticks


def read_logs(
    quotes: Log | Quotes,
    requests: Log | Requests,
    ticks: Log | Ticks | None = None,
    options: ReadOptions | None = None,
) -> tuple[Quotes, Requests, Ticks | None]:
    asked = read_requests(requests, options)  # first, as the smallest and most often ambiguous
    return (
        read_quotes(quotes, options),
        asked,
        read_ticks(ticks, options) if ticks is not None else None,
    )
