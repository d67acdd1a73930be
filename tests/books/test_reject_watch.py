"""The audit's warning: silent on flows that only cluster, and loud on those that differ."""

import asyncio
from functools import partial

import numpy as np
import pytest

from lastlook_service.books.reject_watch import RejectWatch
from tests.books.stores import (
    BOOK,
    audit,
    desk_table,
    keeping,
    lastlook,
    stale_trade,
    submit,
    trade,
)


def flow(rng, requests, rate, burst):
    """Rejections in runs whose mean length is `burst`."""
    rejected = np.zeros(requests, bool)
    for start in np.flatnonzero(rng.random(requests) < rate / burst):
        rejected[start : start + rng.geometric(1 / burst)] = True
    return rejected


def differs(rejected, expected_rate):
    watch = RejectWatch()
    for is_rejected in rejected.tolist():
        watch.add(is_rejected, expected_rate)
    return watch.differs


@pytest.mark.parametrize("burst", [1, 5, 20])
def test_bursts_at_the_expected_rate_raise_next_to_no_alarm(burst):
    rng = np.random.default_rng(burst)
    cases = [(requests, rate) for requests in (20, 300, 5000) for rate in (0.002, 0.02, 0.07)] * 20
    assert sum(differs(flow(rng, *case, burst), case[1]) for case in cases) <= 2


@pytest.mark.parametrize(("rate", "expected"), [(0.029, 0.0014), (0.06, 0.02), (0.005, 0.05)])
def test_a_rate_that_is_far_off_shows_through_bursts(rate, expected):
    rng = np.random.default_rng(0)
    assert all(differs(flow(rng, 20_000, rate, 5), expected) for _ in range(5))


def test_one_burst_and_a_slight_difference_are_not_clear():
    one_burst = np.zeros(10_000, bool)
    one_burst[4000:4300] = True
    assert not differs(one_burst, 0.001)
    assert not differs(np.arange(100_000) % 10 == 0, 0.07)
    assert not differs(np.zeros(1000, bool), 0.0)


def test_the_expected_rate_is_the_tiers_at_the_volatility(desk):
    table = desk.table
    calm = desk_table(volatility_bp=93, volatility_range_bp=None)
    for tier in ("fast", "=slow"):
        ends = [summary.tiers[tier].reject_rate for summary in table.summaries]
        rates = [table.expected_reject_rate(tier, at) for at in (5, 90, 93, 100, None)]
        between = pytest.approx(calm.summary.tiers[tier].reject_rate, abs=(ends[-1] - ends[0]) / 20)
        assert rates == [ends[0], ends[0], between, ends[-1], ends[-1]]


def test_the_audit_names_the_tier_that_differs(tmp_path, desk):
    rate = desk.table.summary.tiers["=slow"].reject_rate
    rng, store = np.random.default_rng(0), tmp_path / "books.db"

    async def run():
        async with keeping(store) as keeper:
            for n in range(1000):
                for tier, share in (("fast", 0.7), ("=slow", rate)):
                    is_stale = rng.random() < share
                    order = stale_trade if is_stale else partial(trade, size=0.001)
                    last = submit(keeper, order(n, tier, tier=tier), desk)
            await last

    asyncio.run(run())
    report, printed = audit(store)[BOOK], lastlook("audit", store)
    assert [(t.tier, t.reject_rate_differs) for t in report.tiers] == [
        ("=slow", False),
        ("fast", True),
    ]
    (line,) = (line for line in printed.stdout.splitlines() if line.startswith("  Tier"))
    assert line.startswith("  Tier fast rejected")
    assert "clearly differ: more were" in line
    assert printed.exit_code == 0
