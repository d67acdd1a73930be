"""What is particular to the store in a file."""

import asyncio
import json
import os
import random
import re
import shutil
import signal
import sqlite3
import subprocess
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from lastlook_service.books.journal import key_of
from lastlook_service.books.stores import location, sqlite_store
from lastlook_service.books.stores.key_filter import KeyFilter
from lastlook_service.books.stores.store import StoreError, StoreOptions
from tests.books.editors import SqliteEditor
from tests.books.stores import BOOK, MID, audit, control, journal, keeping, record, trade
from tests.servers import LASTLOOK, Server, write_tables


@pytest.fixture
def path(tmp_path):
    return tmp_path / "odd name?#%" / "books.db"


def open_store(name):
    return location.open_store(name, StoreOptions())


def execute(path, script):
    path.parent.mkdir(exist_ok=True)
    with closing(sqlite3.connect(path)) as connection:
        connection.executescript(script)


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


@pytest.mark.parametrize("fsync", [False, True])
def test_a_crash_at_any_point_of_a_checkpoint_forgets_no_key(path, policy, monkeypatch, fsync):
    monkeypatch.setattr(sqlite_store.SqliteStore, "checkpoint_entries", 12)
    monkeypatch.setattr(sqlite_store, "PAGE_ENTRIES", 7)
    monkeypatch.setattr(sqlite_store, "_KEYS_PER_COMMIT", 5)
    monkeypatch.setattr(sqlite_store, "_COMMITS_PER_LOG", 3)
    rng, sent = random.Random(3), []

    async def send(keeper, orders):
        return await asyncio.gather(*(keeper.submit(BOOK, order, policy) for order in orders))

    async def live_and_die(source, remains):
        async with keeping(source, fsync) as keeper:
            for _ in range(rng.randint(1, 6)):
                sent.extend(
                    trade(len(sent), f"c{rng.randrange(5)}", price=rng.choice([1.0825, 1.0844]))
                    for _ in range(rng.randint(1, 4))
                )
                entries = await send(keeper, sent)
                assert [entry.sequence for entry in entries] == list(range(1, len(sent) + 1))
            for suffix in ("", "-wal"):  # what SIGKILL would leave
                shutil.copy(f"{source}{suffix}", f"{remains}{suffix}")

    for life in range(12):
        remains = path.with_name(f"{life}.db")
        asyncio.run(live_and_die(path, remains))
        path = remains
        assert audit(path)[BOOK].sequence == len(sent)
    with closing(sqlite3.connect(path)) as connection:
        (mark,) = connection.execute("SELECT mark FROM checkpoint").fetchone()
    assert len(sent) - 40 < json.loads(mark)[BOOK]


def test_the_filter_rules_out_no_key_at_any_stage_of_its_reading():
    random_keys = np.random.default_rng(0).integers(-(2**63), 2**63, (3, 2000))
    stored, added, new = random_keys.tolist()
    stored += [-(2**63), -1, 0, 2**63 - 1]
    with closing(sqlite3.connect(":memory:")) as index:
        index.execute("CREATE TABLE requests (fingerprint INTEGER PRIMARY KEY)")
        index.executemany("INSERT INTO requests VALUES (?)", zip(stored))
        keys, passed = KeyFilter(index), []
        keys.add(random_keys[1])
        for _ in range(6):
            assert keys.possible(stored + added) == stored + added
            passed.append(len(keys.possible(new)))
    assert passed[0] > 1000
    assert passed[-1] < 5


def test_a_bad_page_of_the_index_fails_only_its_own_keys(path, policy):
    async def send(numbers, together=1):
        async with keeping(path) as keeper:
            answers = []
            for n in numbers:
                answers.append(keeper.submit(BOOK, trade(n, side=("bid", "ask")[n % 2]), policy))
                if len(answers) % together == 0:
                    await asyncio.wait(answers[-1:])
            return await asyncio.gather(*answers, return_exceptions=True)

    asyncio.run(send(range(6000), together=50))
    keys = [key for (key,) in SqliteEditor(path).sql("SELECT fingerprint FROM requests")]
    content, bits = bytearray(path.read_bytes()), keys[600] % 2**64
    # A negative row id takes nine bytes: eight of seven bits, and then one of eight.
    stored = bytes([*(0x80 | bits >> shift & 0x7F for shift in range(57, 7, -7)), bits & 0xFF])
    page = content.index(stored) // 4096 * 4096
    content[page : page + 4096] = bytes(4096)
    path.write_bytes(content)
    for numbers in (range(6000, 6100), range(100)):  # new keys, and then retries
        answers = asyncio.run(send(numbers))
        failed = [n for n, a in zip(numbers, answers, strict=True) if isinstance(a, StoreError)]
        assert failed
        assert all(keys[300] < key_of(BOOK, trade(n)) < keys[900] for n in failed)
    assert all(isinstance(a, StoreError) or a.sequence == n for n, a in enumerate(answers, 1))


def test_the_log_does_not_grow_with_the_journal(path, policy, monkeypatch):
    monkeypatch.setattr(sqlite_store, "_COMMITS_PER_LOG", 50)
    record(path, policy, trade("stores the table"))

    async def log_sizes():
        async with keeping(path) as keeper:
            for n in range(400):
                await keeper.submit(BOOK, trade(n), policy)
                yield Path(f"{path}-wal").stat().st_size

    async def run():
        return [size async for size in log_sizes()]

    sizes = asyncio.run(run())
    assert sizes[-1] < 1.5 * sizes[49]


def test_a_failed_flush_of_the_log_is_not_hidden(path, policy, monkeypatch):
    def fail_once(_):
        monkeypatch.setattr(sqlite_store, "flush_log", flush_log)
        raise OSError(5, "Input/output error")

    flush_log = sqlite_store.flush_log
    monkeypatch.setattr(sqlite_store, "flush_log", fail_once)

    async def run():
        async with keeping(path) as keeper:
            monkeypatch.setattr(sqlite_store, "_COMMITS_PER_FLUSH", 1)
            monkeypatch.setattr(sqlite_store, "_COMMITS_PER_LOG", keeper.store._commits + 3)
            for n in range(3):
                await keeper.submit(BOOK, trade(n), policy)
            with pytest.raises(StoreError, match="Input/output error"):
                await keeper.submit(BOOK, trade(3), policy)
            return await keeper.submit(BOOK, trade(3), policy)

    assert asyncio.run(run()).sequence == 4


@pytest.mark.skipif(not shutil.which("strace"), reason="needs strace")
@pytest.mark.parametrize("options", [(), ("--no-fsync",)])
def test_by_default_each_answer_waits_for_a_sync(path, policy, tmp_path, options):
    trace = ["strace", "-fqqy", "--seccomp-bpf", "-e", "fsync,fdatasync", "-o", tmp_path / "syncs"]
    serve = [*LASTLOOK, "serve", write_tables(tmp_path / "tables", policy.table), "--port", "0"]
    with Server([*trace, *serve, "--store", path, *options]) as server:

        def syncs_for(route, **body):
            before = (tmp_path / "syncs").read_text().count("db-wal>")
            server.client.post(route, json=body).raise_for_status()
            return (tmp_path / "syncs").read_text().count("db-wal>") - before

        fill = {"client": "acme", "side": "bid", "size": 1, "price": 1.0825, "mid": MID}
        syncs = [syncs_for(f"/v1/books/{BOOK}/trades", request_id=id_, **fill) for id_ in "abcde"]
        syncs.append(syncs_for("/v1/controls", request_id="stop", halted=True))
        os.kill(server.events("started")[0]["pid"], signal.SIGTERM)
    assert syncs == [0 if options else 1] * 6


@pytest.mark.parametrize(("before", "after"), [(None, 0o600), (0o644, 0o600), (0o640, 0o640)])
def test_a_store_is_not_left_for_everyone_to_read(path, policy, before, after):
    async def modes():
        async with keeping(path) as keeper:
            await keeper.submit(BOOK, trade(2), policy)
            return [file.stat().st_mode & 0o777 for file in path.parent.iterdir()]

    if before:
        record(path, policy, trade(1))
        for file in path.parent.iterdir():
            file.chmod(before)
    assert asyncio.run(modes()) == [after] * 4


def test_a_file_that_has_lost_its_last_entries_halts_everything(path, policy):
    first, _ = record(path, policy, trade(1), trade(2))
    editor = SqliteEditor(path)
    editor.set_lines({1: editor.lines()[1]}, first.hash)
    assert [record(path, policy, trade(n))[0].reason for n in (2, 3)] == ["halted"] * 2
    assert record(path, policy, control("reconciled", halted=False), trade(4))[1].inventory == 2


def test_a_second_writer_is_sent_to_redis_even_through_a_link(path, tmp_path):
    (tmp_path / "link.db").symlink_to(path)

    async def run():
        async with keeping(path):
            for name in (path, tmp_path / "link.db"):
                with pytest.raises(StoreError, match=r"in use by another server.*redis://"):
                    open_store(str(name))

    asyncio.run(run())


@pytest.mark.parametrize("kind", ["text", "table", "database", "logged database", "newer"])
def test_a_file_that_is_not_our_store_is_left_untouched(path, policy, kind):
    path.parent.mkdir()
    if kind == "text":
        path.write_text("inventory,3\n")
    elif kind == "table":
        policy.table.save(path)
    elif kind == "newer":
        record(path, policy, trade(1))
        execute(path, "PRAGMA user_version = 5")
    else:
        mode = "WAL" if kind == "logged database" else "DELETE"
        execute(path, f"PRAGMA journal_mode = {mode}; CREATE TABLE books (title)")
    before = contents(path.parent)
    message = "has store format 5.*Upgrade" if kind == "newer" else "is not a lastlook store"
    for use in (open_store, audit):
        with pytest.raises(StoreError, match=message):
            use(str(path))
    assert contents(path.parent) == before


def test_a_folder_a_missing_file_and_a_truncated_store_are_refused_by_name(path, policy):
    with pytest.raises(StoreError, match=r"books\.db does not exist"):
        audit(path)
    record(path, policy, trade(1))
    with pytest.raises(StoreError, match="is not a file"):
        open_store(str(path.parent))
    with pytest.raises(StoreError, match=r"books\.db/inner\.db: "):
        open_store(str(path / "inner.db"))
    path.write_bytes(path.read_bytes()[:20_000])
    for use in (open_store, audit):
        with pytest.raises(StoreError, match=r"books\.db is damaged"):
            use(str(path))


def test_a_backup_taken_while_trading_is_a_whole_store(path, policy, tmp_path):
    backup = tmp_path / "backup.db"

    async def run():
        async with keeping(path) as keeper:
            first = await keeper.submit(BOOK, trade(1), policy)
            with closing(sqlite3.connect(f"{path.as_uri()}?mode=ro", uri=True)) as reader:
                reader.execute("VACUUM INTO ?", (str(backup),))
            await keeper.submit(BOOK, trade(2), policy)
            return first

    first = asyncio.run(run())
    assert audit(backup)[BOOK].sequence == 1
    retry, new = record(backup, policy, trade(1), trade(3))
    assert (retry, new.sequence) == (first, 2)


@pytest.mark.skipif(not shutil.which("sqlite3"), reason="needs sqlite3")
def test_the_manuals_backup_can_be_taken_again(tmp_path, policy):
    manual = (Path(__file__).parents[2] / "docs" / "books.md").read_text()
    (command,) = re.findall(r"```sh\n([^`]*VACUUM INTO.*)", manual)

    async def run():
        async with keeping(tmp_path / "books.db") as keeper:
            for sequence in (1, 2):
                await keeper.submit(BOOK, trade(sequence), policy)
                subprocess.run(["sh", "-ec", command], cwd=tmp_path, check=True)
                assert (await asyncio.to_thread(audit, backup))[BOOK].sequence == sequence

    backup = tmp_path / "backup.db"
    asyncio.run(run())
    assert backup.stat().st_mode & 0o777 == 0o600


def test_a_store_in_a_read_only_folder_is_audited_without_side_files(path, policy, monkeypatch):
    record(path, policy, trade(1))
    before = contents(path.parent)
    monkeypatch.setattr("os.access", lambda *_: False)  # to root, every folder is writable
    assert audit(path)[BOOK].sequence == 1
    assert contents(path.parent) == before


def test_an_empty_file_becomes_a_store(path, policy):
    path.parent.mkdir()
    path.touch()
    assert record(path, policy, trade(1))[0].sequence == 1


def test_a_full_store_still_answers_retries_and_recovers(path, policy, decaying):
    async def run():
        async with keeping(path) as keeper:
            first = await keeper.submit(BOOK, trade("x"), policy)
            keeper.store._writer.execute("PRAGMA max_page_count = 1")  # no more than it has
            new, retry = (keeper.submit(BOOK, trade(id_), decaying) for id_ in "yx")
            with pytest.raises(StoreError, match="disk is full"):
                await new
            assert await retry == first
            keeper.store._writer.execute("PRAGMA max_page_count = 1000000")
            return await keeper.submit(BOOK, trade("y"), decaying)

    assert asyncio.run(run()).inventory == 2
    assert audit(path)[BOOK].sequence == 2


def test_quoting_waits_for_room_for_the_table_while_it_is_served(path, policy, monkeypatch):
    async def run():
        async with keeping(path, served=served) as keeper:
            keeper.store._writer.execute("PRAGMA max_page_count = 1")
            with pytest.raises(StoreError, match="disk is full"):
                await keeper.submit(BOOK, trade(1), policy)
            await asyncio.sleep(0.1)
            assert "nothing is quoted" in await keeper.trouble()
            served.clear()
            while await keeper.trouble():
                await asyncio.sleep(0.01)

    served = [policy]
    monkeypatch.setattr("lastlook_service.books.watch._POLL_S", 0.01)
    monkeypatch.setattr(sqlite_store, "_TAKE_ROOM", "SELECT 1")  # as if only that much fitted
    asyncio.run(asyncio.wait_for(run(), 30))


def test_no_fill_is_acknowledged_into_a_file_that_was_moved_away(path, policy):
    async def run():
        async with keeping(path) as keeper:
            await keeper.submit(BOOK, trade("x"), policy)
            moved = path.rename(path.with_name("moved.db"))
            with pytest.raises(StoreError, match="No such file"):
                await keeper.submit(BOOK, trade("y"), policy)
            path.touch()
            with pytest.raises(StoreError, match="was replaced"):
                await keeper.submit(BOOK, trade("y"), policy)
            moved.replace(path)
            await keeper.submit(BOOK, trade("z"), policy)

    asyncio.run(run())
    assert [entry.request_id for entry in journal(path)] == ["x", "z"]


def test_no_statement_has_more_variables_than_an_old_sqlite_takes(path, desk, monkeypatch):
    def limited(*arguments, **options):
        connection = connect(*arguments, **options)
        connection.setlimit(sqlite3.SQLITE_LIMIT_VARIABLE_NUMBER, 999)
        return connection

    async def run():
        async with keeping(path) as keeper:
            orders = (
                trade(n, f"c{n}", size=1e-3, tier="fast", volatility_bp=95) for n in range(1100)
            )
            await asyncio.gather(*(keeper.submit(BOOK, order, desk) for order in orders))

    connect = sqlite3.connect
    monkeypatch.setattr(sqlite3, "connect", limited)
    asyncio.run(run())
    assert audit(path)[BOOK].sequence == 1100
