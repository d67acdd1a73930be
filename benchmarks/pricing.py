"""`Policy` in process, against SciPy's interpolator on the values that each call needs."""

import logging
import tracemalloc

import numpy as np
from scipy.interpolate import RegularGridInterpolator

import lastlook.policy
from benchmarks.measure import heading, median_of_rounds, row, times
from tests.models import MARKET, base_config, base_table

STATES = 1_000_000


def lookup(table, cells=np.s_[:, :]):
    """SciPy's lookup of offset and tolerance, for some sizes and sides."""
    values = np.stack([table.offset_bp[cells], table.tolerance_bp[cells]])
    by_state = values.reshape(-1, table.inventory.size, table.score.size).transpose(1, 2, 0)
    return RegularGridInterpolator((table.inventory, table.score), by_state.copy())


def one_state(table):
    policy, ladder, rung = lastlook.Policy(table), lookup(table), lookup(table, np.s_[:1, :1])
    keys = base_config().as_keys()
    tiered = lastlook.Policy(lastlook.solve(keys | {"tiers": {"bank": {}, "fast": {}}}))
    following = lastlook.Policy(lastlook.solve(keys | {"market": MARKET}))
    quote, validate, with_tier, with_spread, twenty, two = median_of_rounds(
        lambda: policy.quote(mid=1.08345, inventory=3.4, score=0.07),
        lambda: policy.validate("bid", 1.0, price=1.08341, mid=1.08342, inventory=3.4, score=0.07),
        lambda: tiered.quote(mid=1.08345, inventory=3.4, score=0.07, tier="fast"),
        lambda: following.quote(mid=1.08345, inventory=3.4, score=0.07, market_spread_bp=0.9),
        lambda: ladder((3.4, 0.07)),
        lambda: rung((3.4, 0.07)),
    )
    for work, taken, count, baseline in (
        ("Policy.quote, the whole ladder", quote, 20, twenty),
        ("Policy.validate", validate, 2, two),
    ):
        beside = f"SciPy, {count} values: {baseline * 1e6:.0f} µs"
        row(work, f"{taken * 1e6:.2f} µs", beside, times(baseline, taken), "goal 100× faster")
    for what, taken, goal in (("tier", with_tier, 1.15), ("spread", with_spread, 1.05)):
        figures = f"{taken * 1e6:.2f} µs", f"without: {quote * 1e6:.2f} µs", times(taken, quote)
        row(f"Policy.quote with a {what}", *figures, f"goal {goal}× at most")


def many_states(table, count):
    policy, ladder, random = lastlook.Policy(table), lookup(table), np.random.default_rng(0)
    mid, score = random.uniform(1.05, 1.15, count), random.uniform(0, 1, count)
    inventory = random.uniform(table.inventory[0], table.inventory[-1], count)
    points = np.column_stack([inventory, score])
    taken, baseline = median_of_rounds(
        lambda: policy.quote_many(mid, inventory, score), lambda: ladder(points), rounds=5
    )
    work, beside = f"Policy.quote_many, {count:,} states", f"SciPy, 20 values: {baseline:.2f} s"
    row(work, f"{taken:.3f} s", beside, times(baseline, taken), "goal 5× faster")

    tracemalloc.start()
    ladders = policy.quote_many(mid, inventory, score)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    held = sum(getattr(ladders, name).nbytes for name in ladders.__struct_fields__)
    beside = f"its result: {held / 1e6:.0f} MB"
    row("  peak memory", f"{peak / 1e6:.0f} MB", beside, f"{peak / held:.2f}×", "goal 2× at most")


def main():
    logging.disable(logging.WARNING)
    compiled = not lastlook.policy.__file__.endswith(".py")
    heading(f"Pricing in process ({'compiled' if compiled else 'interpreted'})")
    one_state(base_table())
    many_states(base_table(), STATES if compiled else STATES // 20)


if __name__ == "__main__":
    main()
