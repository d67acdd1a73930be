"""Halts, widening and markups in the books, on both stores."""

import asyncio
import csv
import io
import random
from datetime import UTC, datetime, timedelta
from itertools import count

import pytest

from lastlook import Policy, RequestError
from lastlook_service.books import control_orders
from lastlook_service.books.controls import Effects, StandingControls, widened
from lastlook_service.books.journal import CONTROLS_BOOK, Control
from tests.books.stores import (
    BOOK,
    MID,
    adjustment,
    audit,
    control,
    journal,
    keeping,
    lastlook,
    record,
    stale_trade,
    trade,
)
from tests.models import base_table

START = datetime(2030, 1, 1, tzinfo=UTC)
TARGETS = [(m, t, c) for m in ("A", None) for t in ("x", None) for c in ("c", "C ", "d", None)]


def at(second):
    return None if second is None else START + timedelta(seconds=second)


def entry(second, target, until, **keys):
    whom = dict(zip(("model", "tier", "client"), target, strict=True))
    blank = {"request_id": "", "note": "", "hash": "", "actor": None}
    return Control(sequence=second, time=at(second), until=at(until), **whom, **blank, **keys)


def copied(controls):
    """As a checkpoint and then a draft would."""
    return StandingControls(controls, controls.sequences.items()).copy()


@pytest.mark.parametrize("seed", range(4))
def test_effects_are_those_of_a_plain_reading_of_the_rules(seed):
    rng, controls, spans = (
        random.Random(seed),
        StandingControls(),
        [],
    )  # of [target, key, value, from, to]
    targets = rng.sample(TARGETS, 5)
    for now in range(1, 250):
        model, tier, client = target = rng.choice(targets)
        keys = {"halted": rng.choice([None, True, False, False])}
        keys["widen_bp"] = rng.choice([None, 0, 0.5, 1, 2])
        start = rng.choice([None, None, now + 10 - now % 5])
        until = rng.choice([None, (start or now) + rng.randint(1, 20)])
        controls.apply(entry(now, target, until, start=at(start), rules=2, **keys))
        controls = copied(controls) if now % 7 == 0 else controls
        target = model, tier, client and client.strip().lower()
        for key, value in keys.items():
            own = [span for span in spans if span[:2] == [target, key] and now < span[4]]
            same = [span for span in own if span[3] == start]
            if value is None or (key, value) == ("halted", True):
                pass
            elif same or (value and start):
                for span in same:
                    span[4] = 0
            else:
                for span in own:
                    if span[3] <= (start or now):
                        span[4] = min(span[4], start or now)
            if value:
                spans.append([target, key, value, start or now, until or 1e9])
        for time in (now, now + 9, now + 3):
            live = [span for span in spans if span[3] <= time < span[4]]
            for who in (("A", "x", "c"), ("A", "y", "d"), ("B", None, "e")):
                found = [s for s in live if all(s[0][i] in (None, who[i]) for i in range(3))]
                widest = max([0, *(s[2] for s in found if s[1] == "widen_bp")])
                expected = any(s[1] == "halted" for s in found), widest
                assert controls.effects(who[0], at(time))[who[1:]] == expected


def test_an_old_control_replaces_all_on_its_target_and_matches_names_exactly():
    rng, controls, latest = random.Random(4), StandingControls(), {}
    for now in range(1, 300):
        target, until = rng.choice(TARGETS), rng.choice([None, now + rng.randint(1, 20)])
        keys = {"halted": rng.random() < 0.1, "widen_bp": rng.choice([0, 0, 0.5, 1, 2])}
        latest[target] = entry(now, target, until, **keys)
        controls.apply(latest[target])
        controls = copied(controls) if now % 7 == 0 else controls
        for time in map(at, (now, now + 9, now + 3)):
            live = {t: c for t, c in latest.items() if not c.until or time < c.until}
            for who in (("A", "x", "c"), ("A", "y", "C "), ("B", None, "e")):
                found = [
                    c for t, c in live.items() if all(t[i] in (None, who[i]) for i in range(3))
                ]
                expected = any(c.halted for c in found), max([0, *(c.widen_bp for c in found)])
                assert Effects(controls, who[0], time, as_format_3=True)[who[1:]] == expected


def test_a_halt_that_is_renewed_each_second_stands_once():
    controls = StandingControls()
    for now in range(1, 50):
        controls.apply(entry(now, TARGETS[0], now + 3600, halted=True, widen_bp=None, rules=2))
    assert [each.until for each in controls] == [at(3649)]


def test_a_halt_moves_no_score_spares_retries_and_adjustments_and_outlasts_a_restart(
    location, policy
):
    filled, scored = record(location, policy, trade("before"), stale_trade("scored"))
    record(location, policy, control("stop", model="eur/usd", halted=True))
    retry, halted, hedge = record(location, policy, trade("before"), trade(1), adjustment(2, -1))
    assert (retry, hedge.inventory) == (filled, 0)
    assert (halted.reason, halted.halted_by, halted.score) == ("halted", "control", scored.score)
    _, again, new = record(
        location, policy, control("go", model=BOOK, halted=False), trade(1), trade(3)
    )
    assert (again, new.accepted, new.controls_sequence) == (halted, True, 2)
    assert audit(location)[BOOK].reject_rate_by_reason["halted"] == 0.25
    assert "Controls: 2 entries replayed" in lastlook("audit", location).stdout
    rows = list(csv.DictReader(io.StringIO(lastlook("export", location).stdout)))
    assert [
        (row["book"], row["model"], row["halted"]) for row in rows if row["kind"] == "control"
    ] == [
        ("", BOOK, "true"),
        ("", BOOK, "false"),
    ]


def test_a_halt_for_all_covers_a_model_that_comes_later(location, policy):
    record(location, None, control("stop", halted=True))
    assert record(location, policy, trade(1))[0].reason == "halted"


def test_a_volatility_above_the_range_is_journalled_as_a_halt(location):
    changes = {"volatility_range_bp": (95, 100), "above_volatility_range": "halt"}
    policy = Policy(base_table(inventory_limit=20, **changes))
    (entry,) = record(location, policy, trade(1, volatility_bp=101.0))
    assert (entry.reason, entry.halted_by) == ("halted", "volatility")
    assert audit(location)[BOOK].sequence == 1


def test_a_quote_with_a_markup_and_a_widening_fills_at_its_own_price(location, desk):
    async def run():
        async with keeping(location, served=[desk]) as keeper:
            await keeper.control(control(1, tier="fast", widen_bp=3.0))
            await keeper.control(control(2, client="acme", widen_bp=1.0))
            for n, (tier, extra_bp) in enumerate([("fast", 103), ("=slow", 101)]):
                view = await keeper.fresh(desk)
                markup_bp = widened(100.0, view.effects[tier, "acme"][1])
                bid = (
                    desk.quote(MID, view.held, 0, 100, tier=tier, markup_bp=markup_bp).levels[0].bid
                )
                plain = desk.quote(MID, view.held, 0, 100, tier=tier).levels[0].bid
                assert bid.offset_bp == pytest.approx(plain.offset_bp + extra_bp)
                order = trade(n, price=bid.price, tier=tier, markup_bp=100.0, volatility_bp=100)
                entry = await keeper.submit(BOOK, order, desk)
                assert (entry.fill_price, entry.slippage_bp) == (bid.price, 0)
                assert entry.markup_bp + entry.widen_bp == extra_bp
            with pytest.raises(RequestError, match=r"^markup_bp"):
                await keeper.submit(BOOK, trade("less", tier="fast", markup_bp=-1.0), desk)

    asyncio.run(run())
    assert audit(location)[BOOK].sequence == 2


def test_a_control_ends_by_the_servers_clock_even_if_the_journal_is_ahead(location, policy, clock):
    clock.time += timedelta(days=1)
    record(location, policy, trade("in the future"))
    clock.time -= timedelta(days=1)
    stop = control("stop", halted=True, until=clock.time + timedelta(seconds=60))
    first, during = record(location, policy, stop, trade("during"))
    clock.time += timedelta(seconds=60)
    (after,) = record(location, policy, trade("after"))
    assert (during.reason, after.reason) == ("halted", None)
    with pytest.raises(RequestError, match=f"halt {first.sequence}, which has ended"):
        record(location, policy, stop)
    assert audit(location)[BOOK].sequence == 3


def test_a_wrong_control_is_refused_and_changes_nothing(location, desk, policy):
    past = datetime(2020, 1, 1, tzinfo=UTC)
    record(location, desk, control("known", tier="fast", halted=True))
    for field, order in [
        ("widen_bp", control(1, widen_bp=-0.1)),
        ("widen_bp", control(1, widen_bp=1e6)),
        ("until: must end it in the future", control(1, halted=True, until=past)),
        ("until: is too far", control(1, halted=True, until=datetime.max.replace(tzinfo=UTC))),
        ("model", control(1, model="EURSUD", halted=True)),
        ("from: is too far", control(1, halted=True, start=datetime.min.replace(tzinfo=UTC))),
        ("until: .* after `from`", control(1, halted=True, start=at(2e9), until=at(1e9))),
        ("for_s: .* in the future", control(1, halted=True, start=past, for_s=60.0)),
        ("for_s: and `until`", control(1, halted=True, until=at(1e9), for_s=1.0)),
        ("until: is not for a lift", control(1, halted=False, until=at(1e9))),
        ("tier", control(1, tier="fsat", halted=True)),
        ("tier", control(1, model=BOOK, tier="bank", halted=False)),
        ("halted", control(1, model=BOOK)),
        ("halted", control("known", tier="fast", halted=False)),
    ]:
        with pytest.raises(RequestError, match=f"^{field}"):
            record(location, desk, order)
    assert len(journal(location, CONTROLS_BOOK)) == 1
    # The tier has gone with its table, and its control can still be lifted.
    assert record(location, policy, control(1, tier="fast", halted=False))[0].sequence == 2


def test_past_the_limit_a_control_can_still_be_lifted_and_the_desk_halted(
    location, policy, monkeypatch
):
    monkeypatch.setattr(control_orders, "MAX_CONTROLS", 3)

    async def run():
        async with keeping(location, served=[policy]) as keeper:
            asked = [keeper.control(control(n, client=str(n), widen_bp=1.0)) for n in range(4)]
            *_, refused = await asyncio.gather(*asked, return_exceptions=True)
            assert "3 are in force" in str(refused)
            await keeper.control(control("all", halted=True))
            await keeper.control(control("lift", client="0", widen_bp=0))
            return [each.client for each in await keeper.controls_in_force()]

    assert asyncio.run(run()) == ["1", "2", None]


def test_no_server_fills_after_a_halt(redis, policy):
    async def flood(keeper, name):
        for n in count():
            await keeper.submit(BOOK, trade(f"{name} {n}", name, size=1e-3), policy)

    async def run():
        async with keeping(redis.url) as one, keeping(redis.url) as two:
            floods = [asyncio.create_task(flood(k, c)) for k in (one, two) for c in "ab"]
            for n in range(20):
                await asyncio.sleep(0.004)
                await (one, two)[n % 2].control(control(f"stop {n}", halted=True))
                held = (await two.fresh(policy)).head.inventory
                await asyncio.sleep(0.004)
                assert (await one.fresh(policy)).head.inventory == held
                await two.control(control(f"go {n}", halted=False))
            for task in floods:
                task.cancel()

    asyncio.run(run())
    is_halted, reasons = False, set()
    for entry in sorted(
        journal(redis.url, CONTROLS_BOOK) + journal(redis.url), key=lambda e: e.time
    ):
        if isinstance(entry, Control):
            is_halted = entry.halted
        else:
            reasons.add(entry.reason)
            assert entry.accepted != is_halted
    assert reasons == {None, "halted"}
    audit(redis.url)


def test_a_trade_that_was_decided_before_a_halt_is_not_stored_after_it(redis, policy):
    async def run():
        async with keeping(redis.url) as one, keeping(redis.url) as two:
            await one.submit(BOOK, trade("stores the table"), policy)
            append = one.store.append

            async def overtaken_once(*draft):
                one.store.append = append
                await two.control(control("stop", halted=True))
                return await append(*draft)

            one.store.append = overtaken_once
            return await one.submit(BOOK, trade("late"), policy)

    assert asyncio.run(run()).reason == "halted"
    assert len(journal(redis.url)) == 2
