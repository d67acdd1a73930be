"""HTTP load from wrk, on loopback, in interleaved rounds."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import httpx

from benchmarks.measure import Median

TOKEN = "0123456789abcdef" * 4
QUOTE = {"model": "EURUSD", "mid": 1.08345, "inventory": 3.4, "score": 0.07}
TRADE = {**QUOTE, "side": "bid", "size": 1, "price": 1.08341}

_REPORT = """
function done(summary, latency)
  local e = summary.errors
  io.write(string.format("\\n%d %d %d %d %d\\n", summary.requests, summary.duration,
    latency:percentile(50), latency:percentile(99),
    e.connect + e.read + e.write + e.status + e.timeout))
end
"""
# Each run numbers its requests from a random prefix, so that no id is ever sent twice.
_NUMBERED = """
local count = 0
function request()
  count = count + 1
  local body = wrk.body:gsub("{n}", "%s-" .. count):gsub("{k}", math.random(50))
  return wrk.format(nil, nil, nil, body)
end
"""
# A W3C trace id in each request. They are made beforehand, so that wrk is not the slower side.
_TRACED = """
local requests, count = {}, 0
function init()
  for i = 1, 20000 do
    wrk.headers["traceparent"] = string.format("00-%032x-%016x-01", i * 7919, i)
    requests[i] = wrk.format()
  end
end
function request()
  count = count % #requests + 1
  return requests[count]
end
"""


@dataclass(frozen=True)
class Target:
    """A POST to repeat, or a GET if it has no body. In that, `{n}` is a new id, `{k}` 1 to 50."""

    url: str
    body: object
    headers: dict = field(default_factory=dict)
    is_traced: bool = False  # each request has a trace id of its own


class Load(NamedTuple):
    requests_per_s: float
    median_us: float
    p99_us: float
    requests: int
    errors: int  # of the socket, and answers of 400 or more


@contextmanager
def on_core(index):
    """Hold the processes started here to one core, where the system allows it.

    The scheduler sometimes puts wrk beside the server, which shifts a median by half.
    """
    if not hasattr(os, "sched_setaffinity"):
        yield
        return
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {sorted(cores)[index]})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def run_wrk(target, connections, seconds):
    if shutil.which("wrk") is None:
        sys.exit("This benchmark needs wrk on the PATH: `apt install wrk` or `brew install wrk`.")
    body = json.dumps(target.body)
    headers = {"Content-Type": "application/json", **target.headers}
    with tempfile.TemporaryDirectory() as folder:
        script = Path(folder, "post.lua")
        varied = _NUMBERED % Path(folder).name if "{n}" in body else _TRACED * target.is_traced
        post = f'wrk.method = "POST"\nwrk.body = [==[{body}]==]\n' if target.body else ""
        script.write_text(post + varied + _REPORT)
        command = ["wrk", "-t1", f"-c{connections}", f"-d{seconds}s", "--timeout=10s", "-s", script]
        command += [f"-H{name}: {value}" for name, value in headers.items()]
        with on_core(-1):
            output = subprocess.run([*command, target.url], capture_output=True, check=True).stdout
    requests, duration_us, median_us, p99_us, errors = map(int, output.splitlines()[-1].split())
    return Load(requests / duration_us * 1e6, median_us, p99_us, requests, errors)


def compare(targets, connections, rounds=9, seconds=1):
    """Each named target's medians. They take turns, so that a slow spell hits all alike."""
    runs = {name: [] for name in targets}
    for _ in range(rounds):
        for name, target in targets.items():
            load = run_wrk(target, connections, seconds)
            if load.errors or not load.requests:
                sys.exit(f"{name}: {load.errors} of {load.requests} requests failed")
            runs[name].append(load)
    return {name: Load(*map(Median, zip(*loads, strict=True))) for name, loads in runs.items()}


def answer_bytes(target):
    answer = httpx.post(target.url, json=target.body, headers=target.headers, trust_env=False)
    return len(answer.raise_for_status().content)


def resident_mb(pid):
    kilobytes = subprocess.check_output(["ps", "-o", "rss=", "-p", str(pid)])
    return int(kilobytes) * 1024 / 1e6
