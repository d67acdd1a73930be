"""The audit passes an honest store, and names the first entry of a dishonest one."""

import asyncio
import json

import msgspec
import numpy as np
import pytest
from msgspec.structs import replace

from lastlook import Policy, solve
from lastlook.policy import replaying
from lastlook_service.books.audit import AuditError
from lastlook_service.books.checkpoint import checkpoint_of, state_in
from lastlook_service.books.journal import decode_entry, fingerprint, seal
from lastlook_service.books.state import Score
from lastlook_service.books.stores.store import StoreError
from tests.books.editors import SqliteEditor, editor_of
from tests.books.stores import (
    BOOK,
    MID,
    adjustment,
    audit,
    control,
    keeping,
    lastlook,
    record,
    stale_trade,
    trade,
)
from tests.models import MARKET, base_config, base_table

ORDERS = [trade(1), stale_trade(2), trade(3), adjustment(4, -2, "hedge"), trade(5, "bee")]


@pytest.fixture
def editor(location, policy, request):
    """A way into a store of `ORDERS` that goes behind the service's back."""
    record(location, policy, *ORDERS)
    assert audit(location)[BOOK].sequence == 5
    return editor_of(location, request)


def changed(value):
    if isinstance(value, bool):
        return not value
    if isinstance(value, int | float):
        return value + (1e-5 if isinstance(value, float) else 1)
    if value is None:
        return 1.0
    return {"bid": "ask", "trade": "adjustment"}.get(
        value, "3" + value[1:] + "0" * (len(value) < 9)
    )


@pytest.mark.parametrize("sequence", [2, 3, 4, 5])
def test_a_change_to_any_field_of_an_entry_is_named(location, editor, sequence):
    lines = editor.lines()
    entry = json.loads(lines[sequence])
    for field, value in entry.items():
        new = "f" * 32 if field == "hash" else changed(value)
        if field == "version":
            new = value[::-1]
        editor.set_lines(lines | {sequence: msgspec.json.encode(entry | {field: new})})
        with pytest.raises(AuditError, match=f"^EURUSD, entry {sequence}: "):
            audit(location)


def test_replay_catches_a_wrong_answer_even_if_the_hashes_are_made_again(location, editor):
    entries = [decode_entry(BOOK, line) for line in editor.lines().values()]
    entries[2].fill_price += 1e-5
    lines, previous = {}, ""
    for entry in entries:
        entry.hash = ""
        lines[entry.sequence], previous = seal(entry, previous), entry.hash
    editor.set_lines(lines, previous)
    with pytest.raises(AuditError, match=r"entry 3: fill_price is 1\.08.*but the replay gives"):
        audit(location)


@pytest.mark.parametrize("gone", [{1}, {3}, {5}, {4, 5}, {1, 2, 3, 4, 5}])
def test_a_missing_entry_is_named(location, editor, gone):
    editor.set_lines({n: line for n, line in editor.lines().items() if n not in gone})
    with pytest.raises(AuditError, match=f"entry {min(gone)}: is missing"):
        audit(location)
    assert f"entry {max(gone) if 5 in gone else min(gone)} is missing" in str(
        lastlook("export", location).exception
    )


@pytest.mark.parametrize("line", [b"", b"{}", b"\xff\x00", b'{"kind":"trade"}'])
def test_an_unreadable_entry_is_named(location, editor, line):
    editor.set_lines(editor.lines() | {2: line})
    with pytest.raises(AuditError, match="entry 2: cannot be read"):
        audit(location)
    result = lastlook("export", location)
    assert "entry 2 cannot be read" in str(result.exception)


@pytest.mark.parametrize(
    ("sequence", "message"),
    [
        (4, "entry 5: is missing|entry 5: is in the journal"),
        (5, "entry 5: in the stored head after it, hash is"),
        (6, "entry 6: is missing"),
        ("many", "is damaged"),
    ],
)
def test_a_head_that_disagrees_with_the_journal_is_named(location, editor, sequence, message):
    editor.set_head(sequence, "0")
    for _ in ("with the checkpoint", "without"):
        with pytest.raises((AuditError, StoreError), match=message):
            audit(location)
        editor.drop_checkpoint()


@pytest.mark.parametrize(
    ("forge", "message"),
    [
        (
            lambda state: state.heads.update({BOOK: replace(state.heads[BOOK], inventory=7.0)}),
            r"inventory is 7\.0, but the replay gives 1\.0",
        ),
        (
            lambda state: state.scores[BOOK].update(acme=Score(0.5, state.heads[BOOK].time)),
            r"client 'acme' .* score is 0\.5",
        ),
        (lambda state: state.scores[BOOK].pop("acme"), r"client 'acme' .* score is 0\.0,"),
        (lambda state: state.controls.by_target.clear(), "has other controls in force"),
    ],
)
def test_a_forged_checkpoint_is_named(location, editor, forge, message):
    record(location, None, control("stop", halted=True))
    forge(state := state_in(editor.checkpoint()))
    editor.set_checkpoint(checkpoint_of(state))
    with pytest.raises(AuditError, match=message):
        audit(location)


def test_a_key_that_is_not_in_the_index_and_so_filled_twice_is_named(location, editor, policy):
    editor.drop_key(fingerprint(BOOK, "acme", "3"))
    with pytest.raises(AuditError, match="entry 3: is not in the index"):
        audit(location)
    record(location, policy, trade(3))
    editor.drop_checkpoint()
    with pytest.raises(AuditError, match="entry 6: has the key of entry 3"):
        audit(location)


def test_a_missing_damaged_or_swapped_table_is_named(location, editor, policy, decaying):
    for content in (None, policy.table.to_bytes()[:-50], decaying.table.to_bytes()):
        editor.set_table(policy.version, content)
        with pytest.raises(AuditError, match=f"entry 1: its table '{policy.version}'"):
            audit(location)


def test_no_trade_is_added_to_a_journal_that_has_lost_its_end(location, editor, policy):
    editor.set_lines({n: line for n, line in editor.lines().items() if n < 5})
    with pytest.raises(StoreError, match="is damaged"):
        record(location, policy, trade("next"))


def test_the_command_exits_with_the_altered_entry(location, editor):
    assert "5 entries replayed with no difference" in lastlook("audit", location).stdout
    lines = editor.lines()
    editor.set_lines(lines | {4: lines[4].replace(b"hedge", b"wedge")})
    result = lastlook("audit", location)
    assert result.exit_code == 1
    assert str(result.exception).startswith("EURUSD, entry 4: was altered")


def test_the_audit_passes_while_trades_go_on(location, policy):
    async def run():
        async with keeping(location) as keeper:
            audits, n = [], 0
            for _ in range(4):
                running = asyncio.ensure_future(asyncio.to_thread(audit, location))
                while not running.done():
                    await asyncio.sleep(0.001)
                    n += 1
                    await keeper.submit(BOOK, trade(n, f"c{n % 7}", ("bid", "ask")[n % 2]), policy)
                audits.append(running.result())
            return audits, n

    record(location, policy, trade("first"))
    audits, sent = asyncio.run(run())
    sequences = [reports[BOOK].sequence for reports in audits]
    assert sequences == sorted(sequences)
    assert 1 < sequences[-1] <= sent + 1


def test_each_client_is_summed_up(location, policy):
    tick_bp = 1e4 * 1e-5 / MID
    bid = policy.quote(MID, 0, 0).levels[1].bid
    kept_ticks = int(bid.tolerance_bp / tick_bp)
    record(
        location,
        policy,
        trade(1, size=2, price=round(bid.price - 30e-5, 5)),  # 30 ticks in the dealer's favour
        adjustment(2, -2),
        trade(3, size=2, price=round(bid.price + 1e-5, 5)),  # one against
        stale_trade(4),
        trade(5, size=50),
        trade(6, "\x1b[2Jbee"),
    )
    report = json.loads(lastlook("audit", location, "--json").stdout)
    assert (report["book"], report["sequence"], report["inventory"]) == (BOOK, 6, 3)
    assert report["clients"][1] == {
        "client": "acme",
        "requests": 4,
        "fills": 2,
        "reject_rate": 0.25,
        "expected_reject_rate": pytest.approx(0.75 * policy.table.summary.reject_rate),
        "reject_rate_by_reason": {
            "size": 0.25,
            "stale": 0,
            "off_market": 0,
            "inventory_limit": 0,
            "slippage": 0.25,
            "halted": 0,
        },
        "slippage_kept": pytest.approx(2 * (kept_ticks - 1) * tick_bp),
        "improvement_given": pytest.approx(2 * (30 - kept_ticks) * tick_bp),
    }
    assert r"'\x1b[2Jbee'" in lastlook("audit", location).stdout


def test_the_expected_reject_rate_allows_for_the_markets_spread(tmp_path):
    """Prices move just as the table expects, and a wide market has wide tolerances."""
    ladder = {"sizes": (1,), "requests_per_day": (2000,), "price_sensitivity": (3,)}
    ladder |= {"toxicity_bp": 0, "toxicity_decay": 0, "markout_bp": 0, "latency_ms": 1000}
    config = base_config(**ladder, tick=1e-7, inventory_limit=20, flow_decay=0, market=MARKET)
    policy, random = Policy(solve(config)), np.random.default_rng(0)

    async def run(store, spreads_bp):
        async with keeping(store) as keeper:
            for n, spread_bp in enumerate(random.choice(spreads_bp, 3000).tolist()):
                held, side = keeper.view(policy).held, ("bid", "ask")[n % 2]
                quote = policy.quote(MID, held, 0, market_spread_bp=spread_bp).levels[0]
                mid = MID * (1 + random.normal(0, 100 / 86_400**0.5) / 1e4)
                side = side if abs(held) < 2 else "ask" if held > 0 else "bid"
                order = trade(n, "acme", side, 1, getattr(quote, side).price, mid)
                await keeper.submit(BOOK, replace(order, market_spread_bp=spread_bp), policy)

    for name, spreads_bp in {"narrow": [0.2, 0.4], "wide": [0.9, 1.2]}.items():
        asyncio.run(run(tmp_path / name, spreads_bp))
        report = audit(tmp_path / name)[BOOK]
        assert abs(report.reject_rate / policy.table.summary.reject_rate - 1) > 0.4
        assert report.expected_reject_rate == pytest.approx(report.reject_rate, rel=0.15)
        assert not report.reject_rate_differs


def test_an_old_rejection_of_our_own_price_as_off_market_still_passes(location):
    policy = Policy(
        base_table(inventory_limit=20, tick=0.01, max_slippage_bp=10, rounding="outward")
    )
    own = policy.quote(MID, 0, 0).levels[0].bid.price
    as_released = replaying(policy.table, off_market_from_mid_alone=True)
    assert record(location, as_released, trade("then", price=own))[0].reason == "off_market"
    assert record(location, policy, trade("now", price=own))[0].fill_price == own
    assert audit(location)[BOOK].sequence == 2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"controls_sequence": 2}, "entry 1: .*but the replay gives"),
        ({"controls_sequence": 0}, "entry 1: .*but the replay gives"),
        ({"controls_sequence": 3}, "entry 1: it follows entry 3 of controls, which is missing"),
    ],
)
def test_a_fill_must_follow_from_the_controls_that_it_names(tmp_path, policy, change, message):
    path = tmp_path / "books.db"
    _, fill, _ = record(path, policy, control(1, widen_bp=1.0), trade(1), control(2, halted=True))
    forged, editor = replace(fill, hash="", **change), SqliteEditor(path)
    editor.set_lines({1: seal(forged, "")}, forged.hash)
    with pytest.raises(AuditError, match=message):
        audit(path)
    editor.sql('UPDATE journal SET entry = replace(entry, \'"actor":null\', \'"actor":"x"\')')
    assert str(lastlook("audit", path).exception).startswith("controls, entry 1: was altered")
