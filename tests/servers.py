"""Real `lastlook serve` processes on free loopback ports, for tests and benchmarks.

with serving(write_tables(tmp_path, base_table()), "--workers", "2", token="secret") as server:
    server.client.post("/v1/quote", json=...)
"""

import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import httpx

LASTLOOK = (sys.executable, "-m", "lastlook")
PATIENCE_S = 90  # long, for a loaded machine; nothing waits this long unless it is broken


def write_tables(folder, *tables):
    for table in tables:
        table.save(Path(folder, table.file_name))
    return Path(folder)


def wait_for(condition, what="the condition", timeout_s=PATIENCE_S):
    """Poll until `condition()` is truthy, and return that."""
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.01)
    return result


def environment(token=None):
    variables = {key: value for key, value in os.environ.items() if "LASTLOOK_" not in key}
    return variables if token is None else {**variables, "LASTLOOK_TOKEN": token}


class Server:
    """A running command that logs a `started` event. `client` sends the token, if there is one."""

    def __init__(self, command, token=None, cwd=None):
        self.headers = {"Authorization": f"Bearer {token.strip()}"} if token else {}
        self.client = None
        self._folder = tempfile.TemporaryDirectory()
        self._out, self._err = (Path(self._folder.name, name) for name in ("out", "err"))
        with self._out.open("wb") as out, self._err.open("wb") as err:
            self.process = subprocess.Popen(
                [str(word) for word in command],
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=err,
                env=environment(token),
                cwd=cwd,
                process_group=0,  # so that its workers can be ended with it
            )

    def __enter__(self):
        try:
            address = wait_for(self._address, "the server to start")
            self.uds = None if address.startswith("http://") else address
            self.url = "http://localhost" if self.uds else address
            self.client = self.new_client()
            self.client.get("/healthz").raise_for_status()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        if self.client is not None:
            self.client.close()
        try:
            self.stop()
        finally:
            with suppress(ProcessLookupError):
                os.killpg(self.process.pid, signal.SIGKILL)
            self.process.wait()
            self._folder.cleanup()

    def new_client(self):
        """A client with connections of its own, which the caller closes."""
        return httpx.Client(
            base_url=self.url,
            headers=self.headers,
            transport=httpx.HTTPTransport(uds=self.uds, verify=False),  # no TLS: skip loading CAs
            timeout=PATIENCE_S,
            trust_env=False,
        )

    def stop(self, how=signal.SIGTERM):
        """Signal the server, and return its exit code."""
        self.process.send_signal(how)
        return self.process.wait(PATIENCE_S)

    @property
    def stdout(self):
        return self._out.read_text()

    @property
    def stderr(self):
        return self._err.read_text()

    def events(self, name=None):
        """The log so far, or only its entries of one event."""
        lines = self.stderr.split("\n")[:-1]
        entries = [json.loads(line) for line in lines if line.startswith("{")]
        return [entry for entry in entries if name in (None, entry["event"])]

    def _address(self):
        assert self.process.poll() is None, f"the server exited:\n{self.stderr}"
        return next((entry["address"] for entry in self.events("started")), None)


@contextmanager
def serving(folder, *options, token=None, cwd=None):
    """`lastlook serve FOLDER OPTIONS`, on a free port unless the options say where."""
    where = () if {"--port", "--uds"} & set(options) else ("--port", "0")
    with Server([*LASTLOOK, "serve", folder, *where, *options], token, cwd) as server:
        yield server
