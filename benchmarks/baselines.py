"""The servers that the service is measured against. `http_routes` starts them."""

import json
import os
import socket
import subprocess
import sys
import threading
from pathlib import Path

import msgspec
import uvicorn
from fastapi import FastAPI
from pydantic import BaseModel

from lastlook import Policy
from lastlook_service.http.sockets import listen_on_port
from tests.servers import wait_for


def build_c_server(folder):
    """The path of `fixed_answer.c`, compiled."""
    source, program = Path(__file__).with_name("fixed_answer.c"), Path(folder, "fixed_answer")
    try:
        subprocess.run([os.environ.get("CC", "cc"), "-O2", "-o", program, source], check=True)
    except (OSError, subprocess.CalledProcessError):
        sys.exit("This benchmark needs Linux and a C compiler, for its baseline.")
    return program


def fastapi_app(table):
    """The same quote from a plain async route, with no auth and no metrics."""
    policy = Policy.load(table)
    app = FastAPI()

    class State(BaseModel):
        model: str
        mid: float
        inventory: float
        score: float

    @app.post("/v1/quote")
    async def quote(state: State):
        return msgspec.to_builtins(policy.quote(state.mid, state.inventory, state.score))

    @app.get("/healthz")
    async def health():
        return {}

    return app


async def empty_app(scope, protocol):
    """For Granian's own interface, RSGI, which is its fastest. It reads nothing."""
    protocol.write(200, [])


def announce(port):
    started = {"event": "started", "address": f"http://127.0.0.1:{port}"}
    print(json.dumps(started), file=sys.stderr, flush=True)


def run_fastapi(table):
    listener = listen_on_port("127.0.0.1", 0)
    announce(listener.getsockname()[1])
    config = uvicorn.Config(fastapi_app(table), access_log=False, log_config=None)
    uvicorn.Server(config).run([listener])


def run_granian():
    from granian import Granian  # only `make bench` installs it

    with listen_on_port("127.0.0.1", 0) as free:  # Granian takes a port, and not a socket
        port = free.getsockname()[1]

    def announce_once_listening():
        wait_for(lambda: socket.socket().connect_ex(("127.0.0.1", port)) == 0)
        announce(port)

    threading.Thread(target=announce_once_listening, daemon=True).start()
    options = {"port": port, "http": "1", "websockets": False, "log_enabled": False}
    Granian("benchmarks.baselines:empty_app", interface="rsgi", **options).serve()


if __name__ == "__main__":
    {"fastapi": run_fastapi, "granian": run_granian}[sys.argv[1]](*sys.argv[2:])
