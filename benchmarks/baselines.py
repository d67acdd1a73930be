"""The servers that the service is measured against. `http_routes` starts them."""

import json
import sys
from functools import cache

import msgspec
import uvicorn
from fastapi import FastAPI
from pydantic import BaseModel

from lastlook import Policy
from lastlook_service.http.sockets import listen_on_port
from lastlook_service.server import UVICORN_OPTIONS


@cache
def _fixed_answer(path):
    answer = b" " * int(path[1:] if path[1:].isdigit() else 0)
    headers = [(b"content-type", b"application/json"), (b"content-length", b"%d" % len(answer))]
    return headers, answer


async def empty_app(scope, receive, send):
    """Reads the body, and returns as many fixed bytes as the path says: /950 gives 950."""
    while (await receive()).get("more_body"):
        pass
    headers, answer = _fixed_answer(scope["path"])
    await send({"type": "http.response.start", "status": 200, "headers": headers})
    await send({"type": "http.response.body", "body": answer})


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


def run(kind, table=None):
    """With the service's settings, on uvicorn's own protocol."""
    app = fastapi_app(table) if kind == "fastapi" else empty_app
    options = UVICORN_OPTIONS | {"lifespan": "off", "http": "httptools"}
    listener = listen_on_port("127.0.0.1", 0)
    address = f"http://127.0.0.1:{listener.getsockname()[1]}"
    print(json.dumps({"event": "started", "address": address}), file=sys.stderr, flush=True)
    uvicorn.Server(uvicorn.Config(app, workers=1, **options)).run([listener])


if __name__ == "__main__":
    run(*sys.argv[1:])
