"""Trials: whose turn it is, and what each arm does to the one book."""

import asyncio
import json
from collections import Counter
from datetime import timedelta
from unittest.mock import patch

import pytest
from msgspec.structs import replace

from lastlook import ConfigError, Policy, Portfolio, RequestError, Table, solve
from lastlook.tables.group import as_variant
from lastlook_service.books.audit import AuditError
from lastlook_service.books.bodies import ConflictError, Decided
from lastlook_service.books.journal import CONTROLS_BOOK, seal
from lastlook_service.books.trials import current_slot
from tests.books.editors import SqliteEditor
from tests.books.stores import (
    BOOK,
    HASTY,
    MID,
    audit,
    control,
    desk_table,
    journal,
    keeping,
    lastlook,
    outside_trade,
    record,
    stale_trade,
    submit,
    trade,
    trial,
    wider_variant,
)
from tests.models import MARKET, base_config, base_table, small_portfolio
from tests.servers import serving, wait_for, write_tables


@pytest.fixture
def file(tmp_path):
    return str(tmp_path / "books.db")


@pytest.fixture(scope="module")
def variant():
    return Policy(wider_variant())


def timed(location, clock, served, *steps):
    """Send orders to the first policy's book. A number moves the clock by so many seconds."""

    async def run():
        entries = []
        async with keeping(location, served=served) as keeper:
            for step in steps:
                if isinstance(step, int | float):
                    clock.time += timedelta(seconds=step)
                else:
                    entries.append(await submit(keeper, step, served[0]))
        return entries

    return asyncio.run(run())


def each_slot(count, slot_s, order):
    return [step for number in range(count) for step in (order(number), slot_s)]


def side_of(number):
    return ("bid", "ask")[number % 2]


def test_each_arm_has_one_of_two_slots_in_a_random_order(file, policy, clock):
    (started,) = record(file, policy, trial(1, against="outside", for_s=1e6))
    times = (clock.time + timedelta(seconds=600 * n + 1) for n in range(1600))
    slots = [current_slot((started,), time) for time in times]
    assert all(slot.start.timestamp() % 600 == slot.end.timestamp() % 600 == 0 for slot in slots)
    pairs = [(first.arm, second.arm) for first, second in zip(slots[::2], slots[1::2], strict=True)]
    assert set(pairs) == {("main", "outside"), ("outside", "main")}
    successions = Counter(zip(pairs[::2], pairs[1::2], strict=True))
    assert len(successions) == 4
    assert all(50 < count < 150 for count in successions.values())  # of 400: six deviations


def test_a_shadow_has_all_the_time_whatever_its_slots(file, policy, clock):
    started, retried = record(
        file, policy, *[trial(1, against="outside", shadow=True, slot_s=1)] * 2
    )
    times = (clock.time + timedelta(seconds=n) for n in range(4))
    assert [current_slot((started,), time).arm for time in times] == ["outside"] * 4
    assert retried == started


def test_each_slot_is_judged_by_its_own_table_on_one_book(location, policy, variant, clock):
    orders = each_slot(8, 600, lambda n: trade(n) if n % 3 else stale_trade(n))
    started, *entries = timed(
        location, clock, [policy, variant], trial("t", against="new"), *orders
    )
    inventory = score = 0.0
    for entry in entries:
        assert (entry.arm, entry.trial) == (current_slot((started,), entry.time).arm, 1)
        own = variant if entry.arm == "new" else policy
        alone = own.validate("bid", 1, entry.price, MID, inventory, score)
        inventory, score = alone.inventory, alone.score
        found = entry.version, entry.slippage_bp, entry.inventory, entry.score
        assert found == (own.version, alone.slippage_bp, inventory, score)
    assert Counter(entry.arm for entry in entries) == {"main": 4, "new": 4}
    assert audit(location)[BOOK].inventory == inventory == 5


def test_a_named_arm_judges_until_just_after_its_trial(file, policy, variant, clock):
    steps = [trial("t", against="new"), 300, trade(1, arm="new"), trade(2, arm="main")]
    steps += [trial("end", stop=True), 4, trade(3, arm="new"), trade(4), 2, trade(5, arm="new")]
    _, new, main, _, *later = timed(file, clock, [policy, variant], *steps)
    assert (new.version, main.version) == (variant.version, policy.version)
    assert new.out_of_turn != main.out_of_turn
    assert [(entry.arm, entry.trial) for entry in later] == [("new", None), *[("main", None)] * 2]
    with pytest.raises(RequestError, match=r"^arm: cannot be 'old', which is in no trial"):
        record(file, policy, trade(6, arm="old"))
    assert audit(file)[BOOK].sequence == 5


def test_the_audit_refuses_a_trade_in_the_wrong_arm(file, policy, variant, clock):
    steps = trial("t", against="new"), trade(1, arm="new"), trade(2, arm="main")
    _, *entries = timed(file, clock, [policy, variant], *steps)
    lines, last = {}, ""
    for entry in entries:
        lines[entry.sequence] = seal(forged := replace(entry, out_of_turn=False, hash=""), last)
        last = forged.hash
    (editor := SqliteEditor(file)).set_lines(lines, last)
    editor.drop_checkpoint()
    with pytest.raises(AuditError, match=r"out of turn|arm is|fallback_from is"):
        audit(file)


def test_both_arms_obey_the_main_limit_and_the_controls(file, variant, clock):
    small = Policy(base_table(inventory_limit=20))
    held = Policy(variant.table, small.table.limits)
    steps = [trial("t", against="new"), *(trade(n, size=10, arm="new") for n in range(3))]
    steps += [control("halt", halted=True), trade(3, side="ask", arm="new")]
    entries = timed(file, clock, [small, held], *steps)
    reasons = [entry.reason for entry in entries if hasattr(entry, "reason")]
    assert reasons == [None, None, "inventory_limit", "halted"]
    assert audit(file)[BOOK].inventory == 20


def test_a_variant_may_take_other_keys_and_tiers(file, desk, clock):
    other = Policy(solve(desk.table.config.replace(market=MARKET), variant="new"))
    plain = Policy(
        as_variant(
            base_table(
                inventory_limit=20,
            ),
            "plain",
        )
    )
    keys = {"tier": "fast", "market_spread_bp": 0.6, "volatility_bp": 95.0}
    steps = [trial("t", against="new"), trade(1, arm="main", **keys), trade(2, arm="new", **keys)]
    steps += [trial("end", stop=True), trial("u", against="plain"), trade(3, arm="plain", **keys)]
    steps += [control("halt", tier="fast", halted=True), trade(4, arm="plain", **keys)]
    timed(file, clock, [desk, other, plain], *steps)
    found = [(entry.tier, entry.reason) for entry in journal(file)]
    assert found == [("fast", None), ("fast", None), (None, None), (None, "halted")]
    assert audit(file)[BOOK].inventory == 3


def test_a_pair_of_a_portfolio_is_tried_on_the_shared_exposure(location, clock):
    main, other = Portfolio(small_portfolio()), Portfolio(as_variant(small_portfolio(), "new"))
    euro, yen = main.policies["EURUSD"], main.policies["USDJPY"]
    variants = list(other.policies.values())
    (fill,) = record(location, yen, trade(1, price=149.9, mid=150.0), book="USDJPY")
    orders = trial("t", against="new"), trade(1, arm="new"), trade(2, arm="main")
    _, new, last = record(location, euro, *orders, variants=variants)
    assert new.version == variants[0].version
    assert last.exposure == {"EUR": 2, "JPY": -fill.fill_price}
    assert audit(location)[BOOK].sequence == 2


def test_the_outside_arm_is_recorded_whatever_the_limit_or_halt(location, policy, clock):
    at_its_price = replace(trade(1, size=35), decided=Decided(True, 1.0826))
    steps = [trial("t", against="outside", shadow=True), control("halt", halted=True), 4000]
    steps += [at_its_price, outside_trade(2, size=30), outside_trade(3, side="ask", size=0.5)]
    steps += [outside_trade(4, reason="credit"), outside_trade(5, reason="slippage"), at_its_price]
    _, _, *entries, retried = timed(location, clock, [policy], *steps)
    assert [(e.arm, e.accepted, e.reason, e.fill_price, e.inventory, e.score) for e in entries] == [
        ("outside", True, None, 1.0826, 35, 0),
        ("outside", True, None, 1.0825, 65, 0),
        ("outside", True, None, 1.0844, 64.5, 0),
        ("outside", False, "credit", None, 64.5, 0),
        ("outside", False, "slippage", None, 64.5, 0.01),
    ]
    assert retried == entries[0]
    with pytest.raises(RequestError, match=r"^decided: is .* Send a retry unchanged"):
        record(location, policy, outside_trade(1, size=35, reason="credit"))
    report = audit(location)[BOOK]
    assert (report.inventory, report.outside, report.requests) == (64.5, 5, 0)


def test_decided_is_for_the_outside_arm_alone(file, policy, variant, clock):
    def refuses(message, order):
        with pytest.raises(RequestError, match=message):
            record(file, policy, order, variants=[variant])

    refuses("^decided: is only for", outside_trade(1))
    refuses("^arm: cannot be 'outside'", outside_trade(1, arm="outside"))
    record(file, policy, trial("t", against="new"), variants=[variant])
    refuses("^decided: is only for", outside_trade(1))
    record(file, policy, trial("end", stop=True), trial("u", against="outside", for_s=60.0))
    refuses("^decided: is only for", outside_trade(1, arm="main"))
    refuses("^decided: is required", trade(1, arm="outside"))
    for message, keys in [
        ("needs a fill_price", {"decided": Decided(True)}),
        ("needs a reason", {"decided": Decided(False, 1.0825)}),
        ("over 2% from the price", {"decided": Decided(True, 1 / 1.0825)}),
        ("^size: .* in millions", {"size": 1e6}),
        ("^size: must be from", {"size": -1.0}),
    ]:
        refuses(message, replace(outside_trade(1, arm="outside"), **keys))
    assert not journal(file)
    clock.time += timedelta(minutes=50)  # a fill that waited out a fault is still recorded
    assert record(file, policy, outside_trade(1, arm="outside"))[0].inventory == 1
    refuses("^decided: is only for", outside_trade(2))
    assert audit(file)[BOOK].outside == 1


def test_a_price_test_scales_each_tiers_margin_by_its_own_coin(location, desk, clock):
    tiers = list(desk.table.tiers)
    steps = [trial("t", price_test=0.2), 30]
    for n in range(60):
        steps += [trade(n, tier, side_of(n), tier=tier) for tier in tiers] + [60]
    with patch("lastlook_service.books.trial_orders.token_hex", lambda _: "5eed"):
        started, *entries = timed(location, clock, [desk], *steps)
    for entry in entries:
        quote = desk.quote(MID, entry.inventory_before, entry.score_before, 100, tier=entry.tier)
        offset_bp = getattr(quote.levels[0], entry.side).offset_bp
        offset_bp += (entry.margin_scale - 1) / 3  # the margin is 1 over the price sensitivity
        slippage_bp = 1e4 * abs(entry.price / MID - 1) - offset_bp
        assert (entry.arm, entry.slippage_bp) == ("main", pytest.approx(slippage_bp, abs=0.047))
    draws = Counter(zip(*[(entry.margin_scale for entry in entries)] * 3, strict=True))
    assert (started.slot_s, len(draws), set(sum(draws, ()))) == (60, 8, {0.8, 1.2})
    assert audit(location)[BOOK].sequence == 180


def test_a_price_from_just_before_a_price_test_switches_is_honoured(file, clock):
    fine = Policy(base_table(inventory_limit=20, tick=1e-7))
    with patch("lastlook_service.books.trial_orders.token_hex", lambda _: "5eed"):
        (started,) = record(file, fine, trial("t", price_test=0.25))

    def scale(after_s):
        slot = current_slot((started,), clock.time + timedelta(seconds=after_s))
        return slot.margin_scales([None])[None]

    while not scale(0) < scale(60):
        clock.time += timedelta(seconds=60)
    margin_bp = float(fine.table.margin_bp[0, 0])
    offset_bp = fine.quote(MID, 0, 0).levels[0].bid.offset_bp - 0.25 * margin_bp
    narrow = round(MID * (1 - offset_bp / 1e4), 7)
    steps = 60.1, trade(1, price=narrow, quote_age_ms=200.0), 10, trade(2, price=narrow)
    timely, late = timed(file, clock, [fine], *steps)
    assert (timely.margin_scale, timely.slippage_bp, late.margin_scale) == (0.75, 0, 1.25)
    assert audit(file)[BOOK].sequence == 2


def test_a_trial_ends_by_itself_and_survives_an_archive(location, policy, variant, clock, tmp_path):
    served = [policy, variant]
    steps = each_slot(4, 10, lambda n: trade(n, side=side_of(n)))
    timed(location, clock, served, trial("t", against="new", slot_s=10, for_s=80.0), *steps)
    done = lastlook(
        "archive", location, "--before", clock.time.isoformat(), "--out", tmp_path / "a"
    )
    assert done.exit_code == 0
    later = timed(location, clock, served, *each_slot(6, 10, lambda n: trade(4 + n)))
    assert Counter((e.arm, e.trial) for e in later) == {
        ("main", 1): 2,
        ("new", 1): 2,
        ("main", None): 2,
    }
    assert audit(location)[BOOK].requests == 6
    assert audit(location, tmp_path / "a")[BOOK].requests == 10


def test_a_wrong_trial_is_refused_and_changes_nothing(file, policy, variant, clock):
    def refuses(message, order, error=RequestError):
        with pytest.raises(error, match=message):
            record(file, policy, order, variants=[variant])

    refuses("^against: or `price_test` is required", trial(1))
    refuses("^against: or `price_test`", trial(1, against="new", price_test=0.1))
    refuses("^against: 'old' is not a variant of EURUSD.* new, outside", trial(1, against="old"))
    refuses("^against: 'main' is not", trial(1, against="main"))
    refuses("^shadow: is only for", trial(1, against="new", shadow=True))
    refuses("^until: or `for_s` is required", trial(1, against="new", for_s=None))
    refuses("^until: must end it in the future", trial(1, against="new", until=clock.time))
    refuses("^against: is not for a stop", trial(1, against="new", stop=True))
    first, retried = record(file, policy, *[trial(1, against="new")] * 2, variants=[variant])
    refuses("^model: has a trial. Trial 1, against new", trial(2, price_test=0.1), ConflictError)
    refuses("^if_sequence", trial(2, stop=True, if_sequence=0), ConflictError)
    refuses("^slot_s: is 60, but entry 1", trial(1, against="new", slot_s=60))
    refuses("^request_id: is taken", control(1, halted=True))
    assert journal(file, CONTROLS_BOOK) == [first] == [retried]


def test_only_a_fill_sets_the_recent_mid(file, policy):
    inverted = trade(1, price=0.9239, mid=0.923)
    assert [e.reason for e in record(file, policy, inverted, trade(2))] == ["slippage", None]


def test_solve_writes_a_variant_beside_the_main_table(tmp_path):
    keys = 'name = "EURUSD"\ntick = 1e-5\nprotocol = "firm"\nvolatility_bp = 100\n'
    ladder = "sizes = [1]\nrequests_per_day = 700\nprice_sensitivity = 3\nlatency_ms = 100\n"
    config = tmp_path / "pair.toml"
    config.write_text(f"{keys}risk_aversion = 0.003\ninventory_limit = 4\n[ladder]\n{ladder}")
    for flags in ((), ("--variant", "new")):
        assert lastlook("solve", config, "--out", tmp_path, *flags).exit_code == 0
    tables = {path.name: Table.load(path).variant for path in tmp_path.glob("*.npz")}
    assert tables == {"EURUSD.npz": None, "EURUSD.new.npz": "new"}
    for name in ("main", "Outside", "../x", "", "=1", 'a"b', "x" * 41):
        with pytest.raises(ConfigError, match="a variant cannot be named"):
            solve(base_config(), variant=name)


def test_a_trial_over_http(tmp_path):
    main, new = base_table(inventory_limit=40), wider_variant()
    sized, alone = as_variant(desk_table(), "sized"), as_variant(desk_table("GBPUSD"), "alone")
    shared = as_variant(small_portfolio(), "shared")
    folder = write_tables(tmp_path / "tables", main, new, sized, alone, shared)
    with serving(folder, "--store", store := tmp_path / "books.db", *HASTY) as server:
        client, clients = server.client, [{"client": "acme"}]

        def post(route, **body):
            return client.post(f"/v1/books/{BOOK}/{route}", json=body).json()

        def set_trial(name, **keys):
            return client.post("/v1/trials", json={"request_id": name, "model": "eur/usd", **keys})

        def readiness():
            return client.get("/readyz").json()["status"]

        errors = json.dumps(client.get("/v1/models").json()["errors"])
        assert "'alone' of GBPUSD, which has no main table" in errors
        assert "'shared' of EURUSD, with the portfolio Triangle" in errors
        refusal = set_trial("a", against="sized", for_s=60)
        assert (refusal.status_code, "with the sizes [1.0]" in refusal.text) == (422, True)
        for keys in ({"price_test": 0.26}, {"against": "new", "slot_s": 0}):
            key, value = [*keys.items()][-1]
            assert f"{key}: cannot be {value}." in set_trial("a", for_s=60, **keys).text
        for table in (sized, alone, shared):
            (folder / table.file_name).unlink()

        last, arms = post("offsets", clients=clients), {}
        started = set_trial("a", against="new", slot_s=1, for_s=600).json()
        while len(arms) < 2:  # no entry is made, so only a switch can wake the call
            offsets = post("offsets", clients=clients, after=last["state"], wait_s=60)
            assert offsets["state"] != last["state"]
            last, quote = offsets, post("quote", client="acme", mid=MID)
            arms[offsets["arm"]] = offsets["version"], offsets["clients"][0]["bid_offset_bp"][0]
            assert quote["version"] == (new if quote["arm"] == "new" else main).version
        assert arms == {
            arm: (table.version, Policy(table).quote(MID, 0, 0).levels[0].bid.offset_bp)
            for arm, table in (("main", main), ("new", new))
        }
        (listed,) = client.get("/v1/trials").json()["trials"]
        assert (listed["model"], listed["against"], listed["arm"] in arms) == (BOOK, "new", True)
        assert client.get("/v1/controls/journal").json()["entries"] == [started]
        assert journal(store, CONTROLS_BOOK)[0].seed not in json.dumps([started, listed])

        wait_for(lambda: readiness() == "ready")
        (folder / new.file_name).unlink()
        wait_for(lambda: readiness() == "degraded")
        order = {"client": "acme", "side": "bid", "size": 1, "price": 1.0825, "mid": MID}
        answer = post("trades", request_id="1", arm="new", **order)
        assert (answer["arm"], answer["version"]) == ("main", main.version)
        assert journal(store)[0].fallback_from == "new"
        assert client.get("/v1/trials").json()["trials"][0]["arm"] == "main"
        for decided, key in [({"accept": True}, "accept"), ({"fill_price": 1.1}, "accepted")]:
            assert f"`{key}`" in post("trades", request_id="2", decided=decided, **order)["detail"]
        assert set_trial("b", stop=True).status_code == 200
        assert (client.get("/v1/trials").json()["trials"], readiness()) == ([], "ready")
    assert audit(store)[BOOK].sequence == 1
