"""A desk's logs, and its accounts kept trade by trade with none of the product's code."""

from functools import cache

import numpy as np
import polars as pl

FRIDAY_S = 1_767_916_800  # 9 January 2026
HOUR_S = 3600
CLOSES_S, OPENS_S, ENDS_S = (FRIDAY_S + hours * HOUR_S for hours in (22, 70, 80))
PAIRS = {"EURUSD": (1.1, 1), "USDJPY": (151.2, 1), "XAUUSD": (2650.0, 1e-4)}  # mid, and least size


class Desk:
    """Deals from Friday noon to Monday morning. The market opens 30 bp above Friday's close."""

    def __init__(self, pair="EURUSD", count=900):
        random, (level, unit) = np.random.default_rng(0), PAIRS[pair]
        spans = (FRIDAY_S + 12 * HOUR_S, CLOSES_S), (OPENS_S, ENDS_S)
        self.tick_s = np.concatenate([np.arange(*span, 2) for span in spans])
        moves_bp = random.normal(0, 0.3, self.tick_s.size) + 30 * (self.tick_s == OPENS_S)
        self.mids = level * np.exp(moves_bp.cumsum() / 1e4)
        self.ticks = pl.DataFrame({"time": self.tick_s * 1000, "mid": self.mids, "symbol": pair})

        # The close and the ticks' end each cut a mark-out short.
        time_s = np.sort([*random.choice(self.tick_s[5:-50], count), CLOSES_S - 20, ENDS_S - 30])
        time_s, count = time_s + random.integers(1, 999, count + 2) / 1000, count + 2
        sign, markup_bp = random.choice([1, -1], count), random.choice([0, 0.25], count)
        price = self.mid(time_s - 0.2) * (1 - sign * (0.5 + markup_bp) / 1e4)
        accepted = (random.random(count) < 0.9) | np.isin(time_s // 1, [CLOSES_S - 20, ENDS_S - 30])
        improved = price * (1 + sign * 1e-5 * (random.random(count) < 0.1))
        client = random.integers(14, size=count)
        requests = {
            "time": np.rint(time_s * 1000).astype(int),
            "quote_time": np.rint(time_s * 1000).astype(int) - 200,
            "side": np.where(sign > 0, "bid", "ask"),
            "size": unit * random.choice([1, 2, 5], count),
            "price": price,
            "accepted": accepted,
            "fill_price": np.where(accepted, improved, np.nan),
            "client": [f"client-{n}" for n in client],
            "tier": np.where(client < 4, "fast", "slow"),
            "markup_bp": markup_bp,
        }
        self.requests = pl.DataFrame(requests, nan_to_null=True)

        rows = [(int(self.tick_s[0] + 1) * 1000, 12.0 * unit, None, "opening position")]
        for n, second in enumerate(np.sort(random.choice(self.tick_s[5:-5], 30)).tolist()):
            bought = float(unit * random.choice([-7, -2.5, 3, 6]))
            paid = float(self.mid(second) * (1 + np.sign(bought) * 0.2e-4)) if n % 5 else None
            rows.append((second * 1000 + 500, bought, paid, "hedge" if paid else "transfer"))
        self.adjustments = pl.DataFrame(rows, ["time", "quantity", "price", "note"], orient="row")

    def mid(self, time_s):
        return self.mids[np.maximum(np.searchsorted(self.tick_s, time_s, side="right") - 1, 0)]

    def trades(self):
        """Each one's time, the millions bought, its price, and whether a client asked for it."""
        for row in self.requests.filter("accepted").iter_rows(named=True):
            bought = row["size"] * (1 if row["side"] == "bid" else -1)
            yield row["time"] / 1000, bought, row["fill_price"], True
        for time_ms, bought, price, _ in self.adjustments.iter_rows():
            yield time_ms / 1000, bought, price or self.mid(time_ms / 1000), False

    def worth(self, time_s):
        """Cash plus inventory just before a time, in millions of the quote currency."""
        earlier = [(bought, price) for at_s, bought, price, _ in self.trades() if at_s < time_s]
        cash, held = -sum(x * price for x, price in earlier), sum(x for x, _ in earlier)
        return cash + held * self.mid(time_s - 1e-3)

    def accounts(self, start_s=0, end_s=ENDS_S):
        total = 1e4 * (self.worth(end_s) - self.worth(start_s)) / self.mid(end_s - 1e-3)
        parts = {"total": total, "spread": 0, "markout": 0, "hedging": 0}
        for time_s, bought, price, is_fill in self.trades():
            if start_s <= time_s < end_s:
                mid = self.mid(time_s)
                parts["spread" if is_fill else "hedging"] += 1e4 * bought * (mid - price) / mid
                parts["markout"] += is_fill * 1e4 * bought * (self.mid(time_s + 60) - mid) / mid
        return parts

    def write(self, folder):
        """The flags that name its three files."""
        for name in (names := ("requests", "ticks", "adjustments")):
            getattr(self, name).write_csv(folder / f"{name}.csv")
        return [f"--{name}={folder / name}.csv" for name in names]


desk = cache(Desk)
