import errno
import os
import shutil
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from lastlook import Policy
from lastlook_service.tables.folder import scan
from tests.http.common import (
    HIT,
    QUOTE,
    STATE,
    TRADE,
    as_json,
    file_errors,
    metric,
    problem,
    small_table,
    versions,
)
from tests.servers import serving, wait_for, write_tables


@pytest.fixture
def tables():
    return small_table(), small_table(risk_aversion=0.002)


def test_fifty_swaps_under_load_fail_no_request_and_mix_no_versions(folder, tables):
    policies = [Policy(table) for table in tables]
    allowed = {
        "/v1/quote": (QUOTE, [as_json(p.quote(**STATE)) for p in policies]),
        "/v1/quote/batch": ([QUOTE] * 20, [as_json([p.quote(**STATE)] * 20) for p in policies]),
        "/v1/validate": (TRADE, [as_json(p.validate(**HIT)) for p in policies]),
    }
    done = threading.Event()

    def load(route):
        body, answers = allowed[route]
        seen = set()
        with server.new_client() as client:
            while not done.is_set():
                seen.add(answers.index(client.post(route, json=body).json()))
        return seen

    def put(content, in_place):
        draft = folder / ("EURUSD.npz" if in_place else ".draft")
        draft.write_bytes(content)
        draft.replace(folder / "EURUSD.npz")

    def state():
        return versions(server.client)["EURUSD"], list(file_errors(server.client))

    with serving(folder) as server, ThreadPoolExecutor() as pool:
        loads = [pool.submit(load, route) for route in allowed]
        try:
            for turn in range(25):
                old, new = tables[turn % 2], tables[1 - turn % 2]
                good = new.to_bytes()
                middle = len(good) // 2
                flipped = good[:middle] + bytes([good[middle] ^ 1]) + good[middle + 1 :]
                put([good[:middle], flipped, b""][turn % 3], in_place=turn % 2)
                wait_for(lambda old=old: state() == (old.version, ["EURUSD.npz"]), "the refusal")
                put(good, in_place=turn % 4 < 2)
                wait_for(lambda new=new: state() == (new.version, []), "the swap")
        finally:
            done.set()
        assert [load.result() for load in loads] == [{0, 1}] * 3
        assert len(server.events("table loaded")) == 26


def test_a_folders_life(folder, tables):
    with serving(folder) as server:
        client = server.client

        # A half-copied file shows in three places, without the server's paths.
        content = small_table("GBPUSD").to_bytes()
        (folder / "cable.npz").write_bytes(content[:-100])
        assert wait_for(lambda: file_errors(client))["cable.npz"].startswith("is truncated")
        assert metric(client, "lastlook_table_errors") == 1
        assert server.events("table refused")[0]["file"] == "cable.npz"
        (folder / "cable.npz").write_bytes(content)
        wait_for(lambda: "GBPUSD" in versions(client))
        assert metric(client, "lastlook_table_errors") == 0

        # A second file for one model waits until the first is gone.
        tables[1].save(folder / "A.npz")
        wait_for(lambda: "EURUSD.npz already holds" in file_errors(client).get("A.npz", ""))
        assert versions(client)["EURUSD"] == tables[0].version
        (folder / "EURUSD.npz").unlink()
        wait_for(lambda: versions(client)["EURUSD"] == tables[1].version)
        assert file_errors(client) == {}

        # A lost mount takes no model away.
        away = folder.rename(folder.with_name("away"))
        wait_for(lambda: "." in file_errors(client))
        assert str(folder.parent) not in client.get("/v1/models").text
        assert len(versions(client)) == 2
        away.rename(folder)
        wait_for(lambda: not file_errors(client))

        for path in folder.iterdir():
            path.unlink()
        wait_for(lambda: not versions(client))
        problem(client.post("/v1/quote", json=QUOTE), 404, "model")
        problem(client.get("/readyz"), 503)
        assert client.get("/healthz").status_code == 200
        assert {event["model"] for event in server.events("table removed")} == {"EURUSD", "GBPUSD"}


def test_a_kubernetes_symlink_swap_reaches_every_worker(tmp_path, tables):
    first, second = (write_tables(tmp_path / f"..{n}", table) for n, table in enumerate(tables))
    stamp = (first / "EURUSD.npz").stat().st_mtime_ns
    os.utime(second / "EURUSD.npz", ns=(stamp, stamp))
    (tmp_path / "..data").symlink_to(first.name)
    (tmp_path / "EURUSD.npz").symlink_to("..data/EURUSD.npz")

    def workers_with(table):
        return {e["pid"] for e in server.events("table loaded") if e["version"] == table.version}

    with serving(tmp_path, "--workers", "2") as server:
        wait_for(lambda: len(workers_with(tables[0])) == 2)
        (tmp_path / "..data_tmp").symlink_to(second.name)
        (tmp_path / "..data_tmp").replace(tmp_path / "..data")
        shutil.rmtree(first)
        wait_for(lambda: len(workers_with(tables[1])) == 2)
        assert server.client.post("/v1/quote", json=QUOTE).json()["version"] == tables[1].version


def test_a_scan_reads_only_what_changed_and_skips_what_is_no_table(folder):
    for name in ("._EURUSD.npz", "notes.txt", ".EURUSD.npz.1234.tmp"):
        (folder / name).write_text("not a table")
    os.mkfifo(folder / "pipe.npz")
    (folder / "dangling.npz").symlink_to("nowhere")
    files = scan(folder, {})
    assert {name: file.error is None for name, file in files.items()} == {
        "EURUSD.npz": True,
        "pipe.npz": False,
        "dangling.npz": False,
    }
    assert scan(folder, files)["EURUSD.npz"] is files["EURUSD.npz"]


def test_only_a_fault_that_may_pass_is_retried(folder, monkeypatch):
    def too_many_files(*_):
        raise OSError(errno.EMFILE, "Too many open files")

    (folder / "bad.npz").write_bytes(small_table().to_bytes()[:-100])
    monkeypatch.setattr("lastlook_service.tables.folder.RETRY_S", 0)
    monkeypatch.setattr(time, "time_ns", lambda: (folder / "bad.npz").stat().st_ctime_ns)
    with monkeypatch.context() as broken:
        broken.setattr(Path, "open", too_many_files)
        first = scan(folder, {})
    assert first["EURUSD.npz"].error.startswith("Too many open files")
    second = scan(folder, first)  # so soon after its last write that another might not show
    assert (second["EURUSD.npz"].error, second["bad.npz"].error[:12]) == (None, "is truncated")
    monkeypatch.setattr(time, "time_ns", lambda: (folder / "bad.npz").stat().st_ctime_ns + 10**10)
    third = scan(folder, second)
    assert third["bad.npz"] is not second["bad.npz"]
    assert scan(folder, third)["bad.npz"] is third["bad.npz"]


def test_a_file_that_is_briefly_missing_keeps_serving(folder):
    files = scan(folder, {})
    (folder / "EURUSD.npz").unlink()
    assert scan(folder, files)["EURUSD.npz"].tables is files["EURUSD.npz"].tables
