"""Does a desk among rival dealers earn more, week by week? docs/earnings.md has the method.

An old pricer streams the first week, and each week's table the next. All the logs so far go through
`clients`, `calibrate` and `solve`. Each table then meets five later days, beside the old pricer and
the best rule, which is tuned on those very days and clients.
"""

import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

import lastlook
from benchmarks.dealing import Served, Tuner, deal
from benchmarks.measure import heading
from benchmarks.prices import FITTED_DAYS, read_days
from benchmarks.rival_dealers import BANK, BROKER, NERVOUS_BANK, RISK_AVERSION

WEEKS = 3
DRAWS = 4
MARKETS = {"bank": BANK, "nervous-bank": NERVOUS_BANK, "broker": BROKER}
# An old pricer is the best rule with these changes. `level` multiplies its spreads.
OLD_PRICERS = {
    "too tight": {"level": 0.75},
    "right": {},
    "too wide": {"level": 1.35},
    "not following": {"follow": 0},
    "no skew": {"skew_bp": 0},
}
PRICE_TEST = 0.1
SLIGHT_SKEW = 0.3  # the broker's, as a share of the best


def old_pricer(best, level=1.0, **changes):
    """It follows the spread in full and the volatility not at all, and knows the calendar."""
    market = best.market
    skew_bp = best.skew_bp * (SLIGHT_SKEW if market.spells else 1)
    habits = {"follow": 1, "volatility_power": 0, "calendar": market.calendar, "skew_bp": skew_bp}
    return replace(best, offset_bp=level * best.offset_bp, **habits | changes)


def command(folder, *words):
    program = [sys.executable, "-m", "lastlook", *words]
    done = subprocess.run(program, cwd=folder, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)


def weekly_tables(pricer, prices, weeks, *, has_like=True, seed=0):
    """Each week is the same prices, with new draws of the clients."""
    market, logs = pricer.market, ["quotes", "requests", "ticks"]
    flags = [f"--{name}={name}" for name in logs]
    with tempfile.TemporaryDirectory() as folder:
        like = f"risk_aversion = {RISK_AVERSION}\ninventory_limit = {market.inventory_limit}\n"
        Path(folder, "like.toml").write_text(like)
        for week in range(weeks):
            days = prices.weeks_later(2 * week)
            dealt = deal(market, days, market.looks(days, seed + week), pricer)
            for name, frame in zip(logs, dealt.logs(), strict=True):
                frame.write_parquet(Path(folder, name, f"week-{week}.parquet"), mkdir=True)
            previous = ["--previous=clients.csv"] * (week > 0)
            command(folder, "clients", *flags, *previous, "--out=clients.csv")
            given = ["--clients=clients.csv", *["--like=like.toml"] * has_like]
            command(folder, "calibrate", *flags, *given, "--out=desk.toml")
            command(folder, "solve", "desk.toml", "--out=.")
            yield (pricer := Served(lastlook.Policy.load(Path(folder, "desk.npz"))))


def compare(name, titles, earlier, later):
    market = MARKETS[name]
    draws = [market.looks(later, 100 + draw) for draw in range(DRAWS)]

    def earned(*pricers):
        return [np.mean([deal(market, later, d, each).earned for d in draws]) for each in pricers]

    best = Tuner(market, later, draws).best()
    (best_earned,) = earned(best)
    print(f"  {name}: the best rule earns {best_earned:,.0f} bp·M a day")
    print(f"    {'':<15}{'lead over the best rule':<32}first table over the old pricer")
    print(f"    {'old pricer':<15}     old  week 1  week 2  week 3   usual  price test  no --like")
    olds = {title: old_pricer(best, **changes) for title, changes in OLD_PRICERS.items()}
    olds["tuned"] = replace(best, calendar=market.calendar)
    for title in titles or olds:
        old = olds[title]
        old_earned, *weekly = earned(old, *weekly_tables(old, earlier, WEEKS))
        tested = weekly_tables(replace(old, price_test=PRICE_TEST), earlier, 1)
        firsts = weekly[0], *earned(*tested, *weekly_tables(old, earlier, 1, has_like=False))
        leads = "".join(f"{each / best_earned - 1:>+8.1%}" for each in (old_earned, *weekly))
        shares = "{:>8.1%}{:>12.1%}{:>11.1%}".format(*np.divide(firsts, old_earned))
        print(f"    {title:<15}{leads}{shares}", flush=True)


def main(words):
    """`words` may name one market, and then some old pricers."""
    heading("Earnings among rival dealers: the bank leads by 4% after a week, and 10% after three")
    print("  The first table earns 93% of the old pricer, or 98% after a price test")
    print("  The third earns 97% of the best rule")
    if (days := read_days()) is None:
        print(f"  skipped: LASTLOOK_TICKS names no folder of over {FITTED_DAYS} days")
        return
    for name in words[:1] or MARKETS:
        compare(name, words[1:], *days)


if __name__ == "__main__":
    main(sys.argv[1:])
