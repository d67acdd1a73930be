"""One known series of ticks, and a desk's logs on it, written with no code of the product."""

import random
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

import numpy as np

from lastlook_precompute.logs import ReadOptions, read_logs, read_ticks

START = datetime(2024, 3, 19, 9, tzinfo=UTC)


def read_quotes(log, options=None):
    return read_logs(options or ReadOptions(), quotes=log).quotes


def read_requests(log, options=None):
    return read_logs(options or ReadOptions(), requests=log).requests


class Tick(NamedTuple):
    at: datetime
    bid: float
    ask: float

    def clock(self, pattern, hours=0):
        """`strftime` in a zone so many hours ahead, with `%L` for the milliseconds."""
        pattern = pattern.replace("%L", f"{self.at.microsecond // 1000:03}")
        return (self.at + timedelta(hours=hours)).strftime(pattern)

    @property
    def iso(self):
        return self.clock("%Y-%m-%dT%H:%M:%S.%LZ")

    @property
    def ms(self):
        return round(self.at.timestamp() * 1000)

    @property
    def mid(self):
        return round((self.bid + self.ask) / 2, 6)

    def prices(self, separator=",", order=1):
        return separator.join([f"{self.bid:.5f}", f"{self.ask:.5f}"][::order])


def series(count=120, level=1.087, start=START, seed=0, whole_seconds=False):
    """About 60 bp a day, with a tick every four seconds. A third of the sides stay as they were."""
    draw, ticks = random.Random(seed), []
    at, bid, ask = start, round(level * 1e5), round(level * 1e5) + 5
    while len(ticks) < count:
        wait_ms = 1000 * draw.randint(1, 7) if whole_seconds else draw.randint(300, 7700)
        new = [round(price + step) for step in [draw.gauss(0, 4.5)] for price in (bid, ask)]
        if (side := draw.randrange(3)) < 2:
            new = [bid, ask]
            new[side] += draw.choice([-1, 1])
        if 2 <= new[1] - new[0] <= 8 and new != [bid, ask]:
            at, (bid, ask) = at + timedelta(milliseconds=wait_ms), new
            ticks.append(Tick(at, bid / 1e5, ask / 1e5))
    return ticks


TICKS = series()
TWO_DAYS = TICKS + series(level=1.089, start=START + timedelta(days=1), seed=1)


def text_of(header, row, ticks=TICKS):
    return "".join(f"{line}\n" for line in [*filter(None, [header]), *map(row, ticks)])


def read(folder, content, name="ticks.csv", **options):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_ticks(folder / name, ReadOptions(**options))


def assert_is(result, ticks=TICKS):
    assert result.time_ns.tolist() == [tick.ms * 10**6 for tick in ticks]
    np.testing.assert_allclose(result.mid, [tick.mid for tick in ticks], rtol=1e-12)


class Request(NamedTuple):
    arrived: Tick
    quoted: Tick
    side: str
    accepted: bool

    @property
    def price(self):
        return f"{getattr(self.quoted, self.side):.5f}"


# They cross midnight, and one request is for a quote of the day before.
_EVENING = series(start=START.replace(hour=23, minute=56))
QUOTED = [
    tick._replace(
        at=tick.at + (START.replace(day=20, hour=0) - _EVENING[60].at) - timedelta(0, 0.12)
    )
    for tick in _EVENING
]
REQUESTS = [
    Request(tick._replace(at=tick.at + timedelta(0, 0.2)), tick, ("bid", "ask")[n % 2], n % 7 > 0)
    for n, tick in enumerate(QUOTED)
]
