"""`lastlook archive`, on both stores."""

import asyncio
import gzip
import random
import shutil
import signal
import subprocess
import time
from datetime import UTC, datetime, timedelta
from itertools import count
from pathlib import Path

import pytest

from lastlook import Portfolio
from lastlook_service.books import archive as archiving
from lastlook_service.books.audit import AuditError
from lastlook_service.books.checkpoint import checkpoint_of, state_in
from lastlook_service.books.stores.redis_store import RedisTrimmer
from lastlook_service.books.stores.sqlite_trimmer import SqliteTrimmer
from tests.books.editors import editor_of
from tests.books.stores import (
    BOOK,
    HASTY,
    MID,
    adjustment,
    audit,
    control,
    keeping,
    lastlook,
    record,
    stale_trade,
    submit,
    trade,
)
from tests.books.test_portfolios import order
from tests.models import small_portfolio
from tests.servers import LASTLOOK, environment, serving, wait_for, write_tables

ALL = "2999-01-01"
ORDERS = [
    control("stop", client="cat", halted=True),
    *(trade(n, f"c{n % 3}", ("bid", "bid", "ask")[n % 3], size=0.5) for n in range(9)),
    stale_trade("rejected", "bee"),
    adjustment("hedge", 2.5),
    trade("last"),
]


@pytest.fixture
def old(tmp_path):
    return tmp_path / "old"


@pytest.fixture
def short_segments(monkeypatch):
    monkeypatch.setattr(archiving, "SEGMENT_ENTRIES", 5)


def archive(location, folder, before=ALL):
    result = lastlook("archive", location, "--before", before, "--out", folder)
    if result.exception:
        raise result.exception
    return result.stdout


def state_at_start(location):
    async def run():
        async with keeping(location) as keeper:
            assert await keeper.trouble() is None
            state = state_in(checkpoint_of(await keeper.refresh()))
            return state.heads, state.scores[BOOK], state.controls

    return asyncio.run(run())


@pytest.mark.usefixtures("short_segments")
@pytest.mark.parametrize("checkpoint", ["level", "behind", "lost"])
def test_state_audit_export_and_retries_carry_across(location, policy, old, request, checkpoint):
    entries, editor = record(location, policy, *ORDERS[:4]), editor_of(location, request)
    early = editor.checkpoint()
    entries += record(location, policy, *ORDERS[4:])
    state, reports = state_at_start(location), audit(location)
    exported = lastlook("export", location).stdout
    assert "EURUSD: moved 12 entries" in archive(location, old)
    assert ("moved 0 entries" in archive(location, old), list(editor.lines())) == (True, [12])
    if checkpoint == "behind":
        editor.set_checkpoint(early)
    elif checkpoint == "lost":
        editor.drop_index()

    assert (state_at_start(location), audit(location, old)) == (state, reports)
    assert lastlook("export", location, "--archive", old).stdout == exported
    assert record(location, policy, *ORDERS) == entries
    halted, scored = record(location, policy, trade("new", "cat"), trade("new", "bee"))
    assert (halted.reason, scored.score_before, scored.inventory) == ("halted", 0.01, 6)
    assert "2 entries replayed with no difference, after 12" in lastlook("audit", location).stdout
    assert "14 entries replayed" in lastlook("audit", location, "--archive", old).stdout
    assert {file.stat().st_mode & 0o77 for file in (old, *old.iterdir())} == {0}


def test_what_needs_the_archive_says_so(location, policy, decaying, tmp_path, clock):
    folders = [tmp_path / name for name in "ab"]
    for day, table in enumerate([policy, decaying, decaying], 1):
        clock.time = datetime(2030, 1, day, 12, tzinfo=UTC)
        record(location, table, *(trade(f"{day} {n}") for n in range(3)))
    for day, folder in enumerate(folders, 2):
        assert "moved 3 entries" in archive(location, folder, f"2030-01-0{day}")

    def rows(*options):
        result = lastlook("export", location, *options)
        return str(result.exception) if result.exception else result.stdout.count("\n") - 1

    both = "--archive", folders[0], "--archive", folders[1]
    assert (rows(*both), rows(*both, "--request-id", "1 1"), rows("--from", "2030-01-03")) == (
        9,
        1,
        3,
    )
    for options in [(), both[2:], ("--from", "2030-01-02"), ("--to", "2030-01-02")]:
        assert "has been archived" in rows(*options)
    assert "has been archived" in rows("--from", "2030-01-01", "--to", "2030-01-02")
    assert lastlook("export", location, *both, "--logs", tmp_path / "logs").exit_code == 0
    assert (audit(location)[BOOK].requests, audit(location, *folders)[BOOK].requests) == (3, 9)

    (file,) = folders[0].glob("*.gz")
    whole = gzip.decompress(file.read_bytes())
    file.write_bytes(gzip.compress(whole.replace(b'"1 1"', b'"1 x"')))
    with pytest.raises(AuditError, match="entry 2: was altered"):
        audit(location, *folders)
    file.write_bytes(file.read_bytes()[:-9])
    assert f"{file} is damaged" in rows(*both)


def test_a_key_expires_only_once_it_is_archived_and_a_week_old(location, policy, old, clock):
    now = datetime.now(UTC)
    for days in (8, 6):
        clock.time = now - timedelta(days=days)
        (first,) = record(location, policy, trade(days))
        record(location, policy, trade(f"after {days}"))
        archive(location, old)
    clock.time = now
    again, retry = record(location, policy, trade(8), trade(6))
    assert (again.sequence, retry) == (5, first)
    assert record(location, policy, trade(8)) == [again]
    assert audit(location, old)[BOOK].fills == 5


class KilledError(Exception):
    pass


@pytest.mark.usefixtures("short_segments")
def test_it_can_be_killed_at_any_step_and_run_again(
    location, policy, old, request, monkeypatch, clock
):
    def dying(step):
        def wrapper(*arguments):
            if not next(steps_left):
                raise KilledError
            return step(*arguments)

        return wrapper

    for steps in count():
        if location.startswith("redis"):
            request.getfixturevalue("redis").client.flushall()
        else:
            location = str(Path(location).with_name(f"{steps}.db"))
        shutil.rmtree(old, ignore_errors=True)
        clock.time = datetime.now(UTC) - timedelta(days=8)
        record(location, policy, *ORDERS[:8])
        middle = (clock.time + timedelta(days=1)).isoformat()
        clock.time = None
        entries = record(location, policy, *ORDERS[8:])
        state, reports, steps_left = state_at_start(location), audit(location), count(steps, -1)
        with monkeypatch.context() as patch:
            patch.setattr(archiving, "save_segment", dying(archiving.save_segment))
            for kind in (RedisTrimmer, SqliteTrimmer):
                for name in ("revise", "forget"):
                    patch.setattr(kind, name, dying(getattr(kind, name)))
            if not lastlook("archive", location, "--before", ALL, "--out", old).exception:
                break
        for before in (middle, ALL):
            assert (state_at_start(location), audit(location, old)) == (state, reports)
            archive(location, old, before)
        assert (audit(location, old), record(location, policy, *ORDERS[8:])) == (reports, entries)
    assert steps >= 8


def test_a_damaged_store_and_another_archives_files_are_left_alone(location, policy, old, request):
    record(location, policy, *ORDERS)
    editor = editor_of(location, request)
    lines = editor.lines()
    editor.set_lines(altered := lines | {3: lines[3].replace(b"c2", b"c3")})
    with pytest.raises(ValueError, match="entry 3 was altered"):
        archive(location, old)
    assert editor.lines() == altered
    editor.set_lines(lines)
    other = old / f"{BOOK}.{lines[1][-34:-22].decode()}.0000000000001.jsonl.gz"
    other.write_bytes(content := gzip.compress(lines[1] + b"\n{}\n"))
    with pytest.raises(ValueError, match="holds other entries"):
        archive(location, old)
    assert (editor.lines(), other.read_bytes()) == (lines, content)


def test_pairs_whose_clocks_disagree_pass_their_audit_either_way(location, old, clock):
    pairs = Portfolio(small_portfolio()).policies
    for n, (pair, day) in enumerate([("USDJPY", 1), (BOOK, 3), ("USDJPY", 1), (BOOK, 3)]):
        clock.time = datetime(2030, 1, day, tzinfo=UTC)
        (last,) = record(location, pairs[pair], order(n, pair), book=pair)
    reports = audit(location)
    archive(location, old, "2030-01-02")
    assert (audit(location, old), audit(location)[BOOK].inventory) == (reports, 2)
    assert record(location, pairs[BOOK], adjustment(1, 0, mid=1.1))[0].exposure == last.exposure


def test_a_server_that_slept_through_it_sees_no_loss(redis, policy, old, caplog):
    async def run():
        async with keeping(redis.url) as busy, keeping(redis.url) as new:
            await new.watch.stop()
            entries = [await submit(busy, each, policy) for each in ORDERS[:3]]
            async with keeping(redis.url) as behind:
                await behind.watch.stop()
                entries += [await submit(busy, each, policy) for each in ORDERS[3:]]
                await asyncio.to_thread(archive, redis.url, old)
                for keeper in (new, behind, busy):
                    assert [await submit(keeper, each, policy) for each in ORDERS] == entries

    asyncio.run(run())
    assert not caplog.records


def test_it_frees_the_space_while_a_server_trades_and_survives_a_kill(
    location, policy, decaying, tmp_path, old, request
):
    async def fill():
        rng = random.Random(1)
        async with keeping(location) as keeper:
            orders = (
                trade(n, f"c{n % 20}", size=1e-4, mid=rng.gauss(MID, 1e-5)) for n in range(7000)
            )
            await asyncio.gather(*(keeper.submit(BOOK, each, decaying) for each in orders))

    def bytes_used():
        if location.startswith("redis"):
            return sum(client.memory_usage(key, 0) or 0 for key in client.scan_iter())
        return Path(location).stat().st_size

    def send(request_id):
        body = {"client": "c1", "side": "bid", "size": 1e-4, "price": 1.0825, "mid": MID}
        answer = server.client.post(f"{book}/trades", json=body | {"request_id": str(request_id)})
        if "has not answered" in answer.text:  # on a loaded machine
            return send(request_id)
        return answer.raise_for_status().json()["sequence"]

    client, book = request.getfixturevalue("redis").client, f"/v1/books/{BOOK}"
    asyncio.run(fill())
    record(location, policy, trade("on a new table"))
    full, sent = bytes_used(), count(7002)
    command = [
        *LASTLOOK,
        "archive",
        location,
        "--before",
        datetime.now(UTC).isoformat(),
        "--out",
        old,
    ]
    with serving(
        write_tables(tmp_path / "tables", policy.table), "--store", location, *HASTY
    ) as server:
        with subprocess.Popen(command, env=environment()) as killed:
            wait_for(lambda: len([*old.glob("*.gz")]) >= 2)
            killed.send_signal(signal.SIGKILL)
        with subprocess.Popen(command, env=environment(), stdout=subprocess.DEVNULL) as running:
            while running.poll() is None:
                assert send(number := next(sent)) == number
                time.sleep(0.01)
        assert (running.returncode, send(1), send(6981)) == (0, 2, 6982)
        assert bytes_used() < full / 3
        page = server.client.get(f"{book}/journal?limit=1").json()
        assert (page["archived"], page["entries"][0]["sequence"]) == (7001, 7002)
        assert server.client.get("/readyz").json() == {"status": "ready"}
    assert audit(location, old)[BOOK].fills == number


def test_a_full_redis_can_be_archived(redis, policy, old):
    record(redis.url, policy, *ORDERS)
    redis.client.config_set("maxmemory", 1)
    try:
        assert "moved 12 entries" in archive(redis.url, old)
    finally:
        redis.client.config_set("maxmemory", 0)
