"""The `serve` and `demo` commands as processes: how they start, refuse to, and stop."""

import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest

from lastlook import LastlookError
from lastlook_service import server as service_server
from lastlook_service.http.sockets import listen_on_path, listen_on_port
from lastlook_service.tables.registry import Registry
from tests.http.common import QUOTE, TOKEN, TRADE, metric, small_table
from tests.http.wire import connect, head
from tests.servers import LASTLOOK, Server, environment, serving, wait_for


def refusal(*arguments, token=None):
    command = [*LASTLOOK, "serve", *map(str, arguments)]
    run = subprocess.run(
        command, env=environment(token), capture_output=True, text=True, timeout=90
    )
    assert run.returncode != 0
    assert run.stdout == ""
    assert "Traceback" not in run.stderr
    return run.stderr


def is_closed(server):
    with suppress(ConnectionError), connect(server):
        return False
    return True


def run_printed_requests(server, token=None):
    if shutil.which("curl") is None:
        pytest.skip("needs curl")
    commands = server.stdout.split("Try:")[1].replace("\\\n", "").strip().splitlines()
    variables = environment(token) | {"no_proxy": "*"}
    quote, decision, *hedges = (
        json.loads(subprocess.check_output(command, shell=True, env=variables))
        for command in commands
    )
    assert len(quote["levels"]) == 5
    assert decision["accepted"]
    return hedges


@pytest.fixture
def socket_path():
    """Short, since a Unix socket's path is limited to about 100 bytes."""
    with tempfile.TemporaryDirectory() as name:
        yield Path(name, "lastlook.sock")


def test_refusals_at_start(folder):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "port is in use" in refusal(folder, "--port", taken.getsockname()[1])
    assert "LASTLOOK_TOKEN is set but empty" in refusal(folder, "--port", 0, token="")
    assert "one or the other" in refusal(folder, "--port", 0, "--uds", folder / "socket")
    (folder / "bad.npz").write_text("?")
    assert f"{folder / 'bad.npz'}: is truncated" in refusal(folder, "--port", 0, "--workers", 2)


def test_folders_that_cannot_be_served(folder, tmp_path):
    small_table("eur/usd").save(folder / "twin.npz")
    for path, says in (
        (folder, r"twin\.npz: holds the model eur/usd, and EURUSD\.npz already holds"),
        (tmp_path, "holds no tables"),
        (tmp_path / "missing", "No such file.*lastlook solve"),
        (folder / "EURUSD.npz", "Not a directory"),
    ):
        with pytest.raises(LastlookError, match=says):
            Registry(path).require_sound()


@pytest.mark.parametrize(
    ("token", "no_auth", "says"),
    [(None, False, "other machines"), (TOKEN, False, "binds"), (None, True, "binds")],
)
def test_serving_beyond_loopback(folder, monkeypatch, token, no_auth, says):
    def stop_before_binding(address, port):
        raise LastlookError(f"binds {address}")

    monkeypatch.setattr(service_server, "listen_on_port", stop_before_binding)
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    monkeypatch.setattr(os, "environ", environment(token))
    with pytest.raises(LastlookError, match=says):
        service_server.serve(service_server.Settings(folder, host="0.0.0.0", no_auth=no_auth))


@pytest.mark.parametrize(
    ("workers", "stop"), [("1", signal.SIGHUP), ("2", signal.SIGTERM), ("2", signal.SIGHUP)]
)
def test_a_stop_finishes_the_request_in_flight(folder, workers, stop):
    if signal.getsignal(stop) == signal.SIG_IGN:
        pytest.skip("the tests run under nohup")
    body = json.dumps(QUOTE).encode()
    with serving(folder, "--workers", workers) as server, connect(server) as connection:
        connection.sendall(
            b"POST /v1/quote HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\n"
            b"Expect: 100-continue\r\nContent-Length: %d\r\n\r\n" % len(body)
        )
        assert connection.recv(4096).startswith(b"HTTP/1.1 100")
        (os.killpg if stop == signal.SIGHUP else os.kill)(server.process.pid, stop)  # as a terminal
        wait_for(lambda: is_closed(server), "the port to close")
        connection.sendall(body)
        with connection.makefile("rb") as stream:
            start, _, answer = stream.read().partition(b"\r\n\r\n")
        assert start.startswith(b"HTTP/1.1 200")
        assert json.loads(answer)["model"] == "EURUSD"
        assert server.process.wait(60) == 0
        events = [json.loads(line)["event"] for line in server.stderr.splitlines()]
        assert (events[0], events[-1]) == ("started", "stopped")


def test_a_unix_socket(folder, socket_path):
    with socket.socket(socket.AF_UNIX) as abandoned:
        abandoned.bind(str(socket_path))
    with serving(folder, "--uds", socket_path) as server:
        with pytest.raises(LastlookError, match="already there"), listen_on_path(socket_path):
            pass
        assert server.client.post("http://any.example/v1/quote", json=QUOTE).status_code == 200
        run_printed_requests(server)
    assert not socket_path.exists()


def test_a_file_is_never_replaced_by_a_socket(socket_path):
    socket_path.write_text("mine")
    with pytest.raises(LastlookError, match="already there"), listen_on_path(socket_path):
        pass
    assert socket_path.read_text() == "mine"


def test_workers_share_metrics_are_replaced_and_stop_with_their_parent(folder, tmp_path):
    (tmp_path / "service.py").write_text("raise SystemExit('the user has a service.py')")

    def workers():
        return [event["pid"] for event in server.events("table loaded")]

    def validate_on(pid, times):
        """Only a worker that is running can take the connection."""
        (other,) = set(workers()) - {pid}
        os.kill(other, signal.SIGSTOP)
        try:
            with server.new_client() as client:
                for _ in range(times):
                    client.post("/v1/validate", json=TRADE).raise_for_status()
                return metric(client, "lastlook_decisions_total", reason="accepted")
        finally:
            os.kill(other, signal.SIGCONT)

    with serving(folder, "--workers", "2", cwd=tmp_path) as server:
        wait_for(lambda: len(workers()) == 2)
        first, second = workers()
        assert [validate_on(first, 3), validate_on(second, 4), validate_on(first, 0)] == [3, 7, 7]
        os.kill(first, signal.SIGKILL)
        wait_for(lambda: len(workers()) == 3, "a new worker")
        with server.new_client() as client:
            assert metric(client, "lastlook_requests_total", route="/v1/validate") == 7
        server.stop(signal.SIGKILL)
        wait_for(lambda: is_closed(server), "the orphans to stop")


def connections_held(pid, server):
    port = f":{int(server.url.rpartition(':')[2]):04X}"
    rows = [line.split() for line in Path("/proc/net/tcp").read_text().splitlines()]
    ours = tuple(f"socket:[{row[9]}]" for row in rows if row[1].endswith(port) and row[3] == "01")
    return sum(os.path.realpath(fd).endswith(ours) for fd in Path(f"/proc/{pid}/fd").iterdir())


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_pool_is_spread_over_the_workers(folder):
    smaller_shares = []
    with serving(folder, "--workers", "2") as server:
        server.client.close()
        wait_for(lambda: len(server.events("table loaded")) == 2)
        workers = [event["pid"] for event in server.events("table loaded")]
        for _ in range(9):
            with ExitStack() as stack:
                for connection in [stack.enter_context(connect(server)) for _ in range(8)]:
                    connection.sendall(head("GET /healthz"))
                    connection.recv(4096)
                smaller_shares.append(min(connections_held(pid, server) for pid in workers))
    assert sorted(smaller_shares)[1] >= 3  # not all, since a starved worker is passed over


@pytest.mark.skipif(sys.platform != "linux", reason="Linux's names of the options")
def test_the_system_drops_a_vanished_client_within_minutes():
    with (
        listen_on_port("127.0.0.1", 0) as listener,
        socket.create_connection(listener.getsockname()),
        listener.accept()[0] as accepted,
    ):
        names = ("TCP_KEEPIDLE", "TCP_KEEPINTVL", "TCP_KEEPCNT", "TCP_USER_TIMEOUT")
        idle_s, interval_s, probes, unacknowledged_ms = (
            accepted.getsockopt(socket.IPPROTO_TCP, getattr(socket, name)) for name in names
        )
        assert accepted.getsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE)
    assert idle_s + interval_s * probes == unacknowledged_ms / 1000 == 120


def test_the_demo_serves_what_it_prints(tmp_path):
    for name in ("service.py", "precompute.py"):
        (tmp_path / name).write_text("raise SystemExit('shadowed')")
    with Server([*LASTLOOK, "demo", "--port", "0"], cwd=tmp_path) as server:
        (hedge,) = run_printed_requests(server)
        assert hedge["millions_per_minute"] < 0
        assert server.stop(signal.SIGINT) == 0
        assert "Traceback" not in server.stderr


def test_a_worker_that_cannot_restart_leaves_the_others_serving(folder):
    with serving(folder, "--workers", "2") as server:
        wait_for(lambda: len(server.events("table loaded")) == 2)
        moved = folder.rename(folder.with_name("moved"))
        os.kill(server.events("table loaded")[0]["pid"], signal.SIGKILL)
        wait_for(lambda: len(server.events("worker failed")) >= 2, "a second try")
        with server.new_client() as client:
            assert client.post("/v1/quote", json=QUOTE).status_code == 200
        moved.rename(folder)
        wait_for(lambda: len(server.events("table loaded")) >= 3, "a new worker")
        assert server.stop() == 0


def test_ctrl_c_while_workers_start_prints_no_traceback(folder):
    server = Server([*LASTLOOK, "serve", folder, "--port", "0", "--workers", "2"])
    try:
        wait_for(lambda: server.events("started"))
        time.sleep(0.4)  # they are importing
        os.killpg(server.process.pid, signal.SIGINT)
        assert server.process.wait(50) == 0
        assert "Traceback" not in server.stderr
    finally:
        server.__exit__()
