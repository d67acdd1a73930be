"""Books of a desk with tiers, on both stores."""

import asyncio
import csv
import io
import json
from datetime import timedelta

import pytest

from lastlook import RequestError
from tests.books.stores import BOOK, audit, journal, keeping, lastlook, record, stale_trade, trade


def test_a_score_follows_its_client_under_the_rule_of_the_tier_named(location, desk, policy, clock):
    def scores(table, order, after_s):
        clock.time += timedelta(seconds=after_s)
        (entry,) = record(location, table, order)
        return entry.score_before, entry.score

    assert scores(desk, stale_trade(1, tier="fast"), 0) == (0, 0.05)
    assert scores(desk, trade(2, tier="fast"), 1800) == pytest.approx((0.05, 0.0475))
    assert scores(desk, trade(3, tier="=slow"), 1800) == pytest.approx((0.02375, 0.02375))
    assert scores(desk, stale_trade(4, tier="=slow"), 0) == pytest.approx((0.02375, 0.043275))
    assert scores(policy, trade(5), 1800) == pytest.approx((0.043275, 0.99 * 0.043275))
    assert [entry.tier for entry in journal(location)] == ["fast"] * 2 + ["=slow"] * 2 + [None]
    assert [each.tier for each in audit(location)[BOOK].tiers] == [None, "=slow", "fast"]


def test_a_stored_score_is_read_by_its_last_tier(location, desk, decaying, clock):
    async def stored():
        async with keeping(location) as keeper:
            return keeper.replica.state.scores[BOOK].values()

    record(location, decaying, stale_trade(1, "a"))
    record(location, desk, stale_trade(1, "b", tier="fast"), stale_trade(1, "c", tier="=slow"))
    scores, later = asyncio.run(stored()), clock.time + timedelta(seconds=1800)
    assert [score.at(later, desk, score.tier) for score in scores] == [0.01, 0.05, 0.01]
    assert [score.at(later, decaying, score.tier) for score in scores] == [0.005, 0.025, 0.01]


def test_a_retry_under_another_tier_gets_its_first_answer(location, desk):
    (first,) = record(location, desk, stale_trade("x", tier="fast"))
    retries = [stale_trade("x", tier=tier) for tier in ("corporate", "unknown", None)]
    assert record(location, desk, *retries) == [first] * 3
    assert not first.accepted
    assert record(location, desk, stale_trade("y", tier="corporate"))[0].accepted
    for tier in ("unknown", None):
        with pytest.raises(RequestError, match=r"^tier.*corporate, fast, =slow"):
            record(location, desk, trade("z", tier=tier))
    assert len(journal(location)) == 2


def test_the_audit_and_the_export_go_by_tier(location, desk):
    orders = [trade(1, tier="corporate"), stale_trade(2, tier="fast"), trade(3, "b", tier="fast")]
    record(location, desk, *orders, trade(4, "b", size=9, tier="=slow"))
    report = json.loads(lastlook("audit", location, "--json").stdout)
    fast = desk.table.summary.tiers["fast"].reject_rate
    keys = ("tier", "requests", "fills", "reject_rate", "expected_reject_rate")
    assert [tuple(tier[key] for key in keys) for tier in report["tiers"]] == [
        ("=slow", 1, 0, 0, 0),
        ("corporate", 1, 1, 0, 0),
        ("fast", 2, 1, 0.5, pytest.approx(fast)),
    ]
    assert (report["reject_rate"], report["expected_reject_rate"]) == (
        0.25,
        pytest.approx(fast / 2),
    )
    assert "\n  corporate " in lastlook("audit", location).stdout
    rows = csv.DictReader(io.StringIO(lastlook("export", location).stdout))
    assert [row["tier"] for row in rows] == ["corporate", "fast", "fast", "'=slow"]
