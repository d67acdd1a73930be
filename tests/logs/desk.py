"""A small desk's three logs as lists of rows, written with no code of the product."""

import csv
import random
from datetime import UTC, datetime

import numpy as np

from lastlook_precompute.evidence.desk_logs import read_desk_logs
from lastlook_precompute.logs import ReadOptions

START_MS = 1_747_126_800_000  # 2025-05-13 09:00 UTC
HOUR_MS = 3_600_000


def make_desk(start_ms=START_MS, seed=0):
    """Two hours of ladders of two sizes. In some minutes nothing is quoted."""
    draw, mid = random.Random(seed), 1.113
    quotes, requests, ticks = [], [], []
    for step in range(240):
        time = start_ms + 30_000 * step + step % 7
        mid = round(mid + draw.gauss(0, 1e-4), 6)
        ticks.append({"time": time, "mid": mid})
        for size in (1, 5):
            bid, ask = (round(mid + sign * draw.uniform(3e-5, 12e-5), 5) for sign in (-1, 1))
            prices = {"bid": bid, "ask": ask} if step % 40 < 34 else {"bid": "", "ask": ""}
            quotes.append({"time": time, "mid": mid, "size": size, **prices})
            while prices["bid"] and draw.random() < 0.35:
                side, seen = draw.choice(["bid", "ask"]), time + draw.randrange(29_000)
                times = {"time": seen + draw.randrange(150, 250), "quote_time": seen}
                asked = {"side": side, "size": size, "price": prices[side]}
                requests.append(times | asked | {"accepted": draw.random() < 0.9})
    return quotes, sorted(requests, key=lambda row: row["time"]), ticks


QUOTES, REQUESTS, TICKS = make_desk()


def clock(time_ms, pattern="%Y-%m-%dT%H:%M:%S.%LZ", zone=UTC):
    pattern = pattern.replace("%L", f"{time_ms % 1000:03}")
    return datetime.fromtimestamp(time_ms // 1000, zone).strftime(pattern)


def reshape(rows, change):
    """`change(row, number)` gives the changes to a row, or a list of them for several rows.

    A change to None drops that column.
    """
    shaped = []
    for number, row in enumerate(rows):
        changes = change(row, number)
        merged = [row | each for each in (changes if isinstance(changes, list) else [changes])]
        shaped += [{k: value for k, value in each.items() if value is not None} for each in merged]
    return shaped


def save(path, rows, separator=","):
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]), delimiter=separator)
        writer.writeheader()
        writer.writerows(rows)
    return path


def read_desk(folder, quotes=QUOTES, requests=REQUESTS, ticks=None, separator=",", **options):
    logs = {"quotes": quotes, "requests": requests, "ticks": ticks}
    paths = [rows and save(folder / f"{n}.csv", rows, separator) for n, rows in logs.items()]
    return read_desk_logs(*paths, ReadOptions(**options))


def assert_is_the_desk(quotes, requests, *_):
    for name in ("time", "quote_time"):
        assert getattr(requests, f"{name}_ns").tolist() == [r[name] * 10**6 for r in REQUESTS]
    for name in ("size", "price", "accepted"):
        assert getattr(requests, name).tolist() == [r[name] for r in REQUESTS]
    assert requests.side.tolist() == [r["side"] == "ask" for r in REQUESTS]
    rungs = quotes.of_tier(None).rungs
    assert [rung.size for rung in rungs] == [1, 5]
    for rung, rows in zip(rungs, (QUOTES[::2], QUOTES[1::2]), strict=True):
        times = [row["time"] * 10**6 + 10**7 for row in rows]
        in_force = rung.offset_bp[:, np.searchsorted(rung.time_ns, times) - 1]
        offsets = [
            [sign * ((row[side] or np.nan) / row["mid"] - 1) * 1e4 for row in rows]
            for side, sign in (("bid", -1), ("ask", 1))
        ]
        np.testing.assert_allclose(in_force, offsets, atol=1e-5)
