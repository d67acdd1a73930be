"""The servers that the service is measured against. `http_routes` starts them."""

import json
import os
import subprocess
import sys
from pathlib import Path

import msgspec
import uvicorn
from fastapi import FastAPI
from pydantic import BaseModel

from lastlook import Policy
from lastlook_service.http.sockets import listen_on_port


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


def run(table):
    listener = listen_on_port("127.0.0.1", 0)
    address = f"http://127.0.0.1:{listener.getsockname()[1]}"
    print(json.dumps({"event": "started", "address": address}), file=sys.stderr, flush=True)
    config = uvicorn.Config(fastapi_app(table), access_log=False, log_config=None)
    uvicorn.Server(config).run([listener])


if __name__ == "__main__":
    run(*sys.argv[1:])
