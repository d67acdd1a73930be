"""When a book was not quoted because of the volatility or the spread, for the export.

Only quotes and offsets show that, and they write nothing. So the next trade carries the news.
"""

from collections import deque
from datetime import datetime, timedelta

from lastlook_service.books.view import View
from lastlook_service.http.waiting import MAX_WAIT_S

_SILENCE = timedelta(seconds=MAX_WAIT_S + 1)  # a halt unseen for this long is taken to have ended
_MAX_SPANS = 100

Span = tuple[datetime, datetime]


class MarketHalts:
    def __init__(self) -> None:
        self.open: dict[str, Span] = {}  # by book: when it was first and last seen halted
        self.ended: dict[str, deque[Span]] = {}

    def see(self, view: View, volatility_bp: float | None, spread_bp: float | None) -> None:
        book, now = view.book, view.time
        is_halted = view.policy.halted_by(volatility_bp, spread_bp) is not None
        if not (is_halted or book in self.open):
            return
        start, last = self.open.pop(book, (now, now))
        if start < now and (not is_halted or last + _SILENCE < now):
            span = start, min(now, last + _SILENCE)
            self.ended.setdefault(book, deque(maxlen=_MAX_SPANS)).append(span)
            start = now
        if is_halted:
            self.open[book] = start, now
