"""Each page of the manual runs from top to bottom, in a folder of its own, and answers as printed.

Only the ports differ. A page that starts no server of its own talks to `lastlook demo`.
"""

import os
import re
import shlex
import shutil
import socket
import subprocess
import sys
import tomllib
from contextlib import ExitStack
from pathlib import Path

import pytest

import lastlook
from tests.servers import LASTLOOK, Server, wait_for

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```(sh|python|toml)\n(.*?)^```\n(?:```\n(.*?)^```)?", re.M | re.S)
# These need Docker, an install, three Sentinels, or files that only the reader has.
NOT_RUN = re.compile(
    r"^make |docker |pip install|redis\+sentinel|LASTLOOK_TICKS|--ticks ticks/", re.M
)
KEEPS_RUNNING = re.compile(r"^((?:lastlook serve|redis-server) .*)\n", re.M)
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if any(not NOT_RUN.search(code) for _, code, _ in BLOCK.findall(page.read_text()))
]


class Reader(ExitStack):
    """Someone who types a page's blocks, with a further terminal for each server."""

    def __init__(self):
        super().__init__()
        self.ports, self.names = {}, {}
        self.path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"

    def shell(self, code):
        """What the commands print."""
        printed = ""
        for number, part in enumerate(KEEPS_RUNNING.split(code.replace("\\\n", ""))):
            if number % 2:
                self.start(shlex.split(self.with_ports(part), comments=True))
                continue
            if "127.0.0.1:8000" in part and "8000" not in self.ports:
                self.start(["lastlook", "demo"])
            command = ["bash", "-eo", "pipefail", "-c", self.with_ports(part)]
            done = subprocess.run(command, env={"PATH": self.path}, capture_output=True, text=True)
            if missing := re.search(r"(\S+): command not found", done.stderr):
                assert missing[1] != "lastlook"
                pytest.skip(f"needs {missing[1]}")
            assert done.returncode == 0, f"{part}\n{done.stderr}"
            printed += done.stdout
        return printed

    def start(self, words):
        at = words.index("--port") if "--port" in words else len(words)
        written = words[at + 1] if "--port" in words else "8000"
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = str(probe.getsockname()[1])
        if "--uds" not in words:
            words[at : at + 2] = "--port", port
            self.ports[written] = port
        if words[0] == "lastlook":
            self.enter_context(Server([*LASTLOOK, *words[1:]]))
        elif shutil.which(words[0]):
            redis = self.enter_context(subprocess.Popen(words, stdout=subprocess.DEVNULL))
            self.callback(redis.kill)
            ping = ["redis-cli", "-p", port, "ping"]
            wait_for(lambda: b"PONG" in subprocess.run(ping, capture_output=True).stdout, "Redis")
        else:
            pytest.skip(f"needs {words[0]}")

    def with_ports(self, code):
        return re.sub(r"(?<=127\.0\.0\.1:)\d+", lambda port: self.ports.get(port[0], port[0]), code)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_runs_as_written(page, tmp_path, monkeypatch):
    for folder in ("examples", "monitoring"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    monkeypatch.chdir(tmp_path)
    with Reader() as reader:
        for language, code, shown in BLOCK.findall(page.read_text()):
            if NOT_RUN.search(code):
                continue
            if language == "python":
                exec(code, reader.names)
            elif language == "toml":
                if "tick" in (keys := tomllib.loads(code)):  # a whole config, and not a part of one
                    lastlook.solve(keys)
            else:
                printed = "".join(reader.shell(code).split())
                if shown and code.startswith("curl"):  # a simulation's digits vary by machine
                    pattern = re.escape("".join(shown.split())).replace("…", ".*")
                    assert re.fullmatch(pattern, printed), printed
                else:
                    assert '"type":"about:blank"' not in printed, code
