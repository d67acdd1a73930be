"""Does the policy earn more than a plain rule? Learn from six days' logs, and replay the rest.

The policy comes from the logs alone, by `clients`, `calibrate` and `solve`. Its rival is tuned on
the very days and clients that it is then scored on. docs/earnings.md has the method.
"""

import ctypes
import logging
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import lastlook
from benchmarks import real_market as market
from benchmarks.measure import heading
from benchmarks.real_market import Client, Crowd, Replay

LATENCY_S = 0.5
DRAWS = 40
# By name: the least gain, in bp, for which an informed client trades.
CASES = {"informed": 0.2, "weakly-informed": 0.1, "uninformed": None}


def make_clients(informed=True, seed=0):
    """150 clients of very different sizes. Twelve hit stale quotes, and twelve may see ahead."""
    random, clients = np.random.default_rng(seed), []

    def shares(count):
        sizes = random.lognormal(0, 1, count)
        return sizes / sizes.sum()

    def add(kind, **habits):
        clients.append(Client(f"client-{len(clients):03}", kind, **habits))

    for share in shares(126):
        add("harmless", steady=0.7 * share)
    for share in shares(6):
        add("stale", lean=0.05 * share)
    for share in shares(6):
        add("stale", steady=0.05 * share, pounce=0.5 * share)
    for share in 0.2 * shares(12):
        if informed:
            add("informed", foresee=share)
        else:
            add("harmless", steady=share)
    return clients


class PlainRules:
    """A rule is a skew, a tolerance and an offset for each size, the same for every client."""

    def __init__(self, replay):
        with tempfile.TemporaryDirectory() as folder:
            source, library = Path(__file__).with_name("plain_rule.c"), f"{folder}/plain_rule.so"
            subprocess.check_call(["gcc", "-O2", "-shared", "-fPIC", source, "-o", library, "-lm"])
            self._earned = ctypes.CDLL(library).earned
        floats = np.ctypeslib.ndpointer(float, flags="C")
        self._earned.argtypes = floats, ctypes.c_long, floats, floats
        self._earned.restype = ctypes.c_double
        desk = len(replay.crowd.clients), market.TICK, market.SMOOTHING, market.INVENTORY_LIMIT
        self._desk, self._days = np.array([*desk, *market.SIZES]), replay.days
        self._draws = [np.array(askers.to_numpy(), float, order="C") for askers in replay.draws]

    def earned(self, rule):
        totals = [self._earned(askers, len(askers), self._desk, rule) for askers in self._draws]
        return np.array(totals) / self._days

    def best(self, *, one_spread=False):
        """Scale one number at a time, by ever smaller factors, and keep whatever earns more."""
        rule = np.array([0.01, 0.5, *(0.1 + 1 / market.PRICE_SENSITIVITY)])
        directions = np.eye(len(rule))
        if one_spread:
            rule[2:], directions = rule[2:].mean(), [*directions[:2], directions[2:].sum(axis=0)]
        for reach in (1.2, 0.4, 0.2, 0.1):
            for direction in directions:
                trials = rule * np.exp(np.outer(np.linspace(-reach, reach, 9), direction))
                rule = max(trials, key=lambda trial: self.earned(trial).mean())
        return rule


def compare(earlier, later, least_gain_bp):
    clients = make_clients(informed=least_gain_bp is not None)
    logged, met = (Crowd(days, clients, LATENCY_S, least_gain_bp or 0) for days in (earlier, later))
    logs, replay = logged.logs(), Replay(met, DRAWS)
    report = lastlook.clients(*logs[1:])
    for tier in report.tiers.iter_rows(named=True):
        figures = "{clients} clients, mark {mark_bp:.2f}, mark-out {markout_bp:.2f}".format(**tier)
        print(f"    found {tier['tier']}: {figures}")

    rules = PlainRules(replay)
    rivals = [rules.earned(rules.best(one_spread=each)) for each in (True, False)]
    print(f"    {'':<26}bp·M a day  over one spread  over a spread by size")
    show("plain, one spread", rivals[0])
    show("plain, a spread by size", rivals[1], rivals[0])
    # A client that left no request in the logs goes where most clients are.
    usual = report.tiers.sort("clients")["tier"][-1]
    groupings = {
        "the tiers found": {each.name: report.tier_of.get(each.name, usual) for each in clients},
        "the true tiers": {each.name: each.kind for each in clients},
        "no tiers": {each.name: "all" for each in clients},
    }
    for name, tier_of in groupings.items():
        table = lastlook.solve(lastlook.calibrate(*logs, market.LIKE, clients=tier_of).config)
        show(name, replay.of_table(table, tier_of).earned, *rivals)


def show(name, earned, *rivals):
    """Each lead has one standard error, over the draws of the clients."""
    leads = [(earned - rival) / rival.mean() for rival in rivals]
    cells = (f"{lead.mean():>+10.1%} ± {lead.std(ddof=1) / DRAWS**0.5:.1%}" for lead in leads)
    print(f"    {name:<26}{earned.mean():>10,.0f}{''.join(cells)}", flush=True)


def main(cases):
    heading("Earnings on real ticks: lead the plain rule by 3.5%, and be within 1% of true tiers")
    if (days := market.read_days()) is None:
        print(f"  skipped: LASTLOOK_TICKS names no folder of over {market.FITTED_DAYS} days")
        return
    logging.disable(logging.WARNING)
    for case in cases or CASES:
        print(f"  {case}")
        compare(*days, CASES[case])


if __name__ == "__main__":
    main(sys.argv[1:])
