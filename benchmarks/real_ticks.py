"""Does the promised reject rate hold on real prices? Calibrate on six days, and replay the rest."""

import logging
import sys

import lastlook
from benchmarks.measure import heading
from benchmarks.prices import FITTED_DAYS, read_days
from benchmarks.real_market import LIKE, Client, Crowd, replayed_reject_rate
from lastlook_precompute.backtest import crowd, prediction, tape
from lastlook_precompute.evidence.mid_path import MidPath
from lastlook_precompute.logs import read_ticks

CAP = 0.02
DRAWS = 8
CLIENTS = {
    "lean": [Client("everyone", lean=1)],
    "pounce": [Client("everyone", steady=1, pounce=1)],
}


def predicted(table, prices):
    """The table's reject rate on these prices, as a backtest predicts it, but without its runs."""
    ticks = tape.Tape(MidPath(read_ticks(prices.frame())), table.config)
    return prediction.predict(table, crowd.Crowd(table, ticks))[0]


def compare(earlier, later, clients, latency_s):
    """For each policy: its name, its predicted reject rate, and the rate in a replay."""
    logs = Crowd(earlier, clients, latency_s).logs()
    met = Crowd(later, clients, latency_s)
    fitted = lastlook.calibrate(*logs, LIKE).config
    axis = {"volatility_range_bp": fitted.volatility_range_bp}
    configs = {
        "fitted law": fitted,
        f"  capped at {CAP:.0%}": lastlook.calibrate(*logs, LIKE | {"max_reject_rate": CAP}).config,
        "normal law": lastlook.calibrate(*logs, LIKE | axis, marks="normal").config,
    }
    for name, config in configs.items():
        table = lastlook.solve(config)
        yield name, predicted(table, later), replayed_reject_rate(table, met, DRAWS)


def main(names):
    heading("Real ticks: predicted within a factor of 1.5, and the cap at 2.6% or less")
    if (days := read_days()) is None:
        print(f"  skipped: LASTLOOK_TICKS names no folder of over {FITTED_DAYS} days")
        return
    logging.disable(logging.WARNING)
    for name in names or CLIENTS:
        for latency_ms in (100, 500):
            print(f"  {f'{name}, {latency_ms} ms':<22}predicted  replayed")
            for policy, promised, replayed in compare(*days, CLIENTS[name], latency_ms / 1000):
                print(f"    {policy:<20}{promised:>9.2%}{replayed:>10.2%}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
