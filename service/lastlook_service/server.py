"""Running the service under uvicorn, in one process or several."""

import gc
import logging
import multiprocessing
import os
import shutil
import signal
import socket
import sys
import tempfile
import threading
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import uvicorn
from starlette.types import ASGIApp
from uvicorn.config import STARTUP_FAILURE

from lastlook.errors import LastlookError
from lastlook_service.app import create_app
from lastlook_service.books.stores.location import open_store, prepare_store
from lastlook_service.books.stores.store import Store
from lastlook_service.counters import Counters
from lastlook_service.http.auth import TOKEN_VARIABLE, read_token
from lastlook_service.http.protocol import QuickProtocol
from lastlook_service.http.sockets import BACKLOG, listen_on_path, listen_on_port, resolve_host
from lastlook_service.http.supervisor import Supervisor
from lastlook_service.logs import log_as_json
from lastlook_service.tables.registry import Registry
from lastlook_service.welcome import welcome

UVICORN_OPTIONS: dict[str, Any] = {
    "loop": "uvloop",
    "http": QuickProtocol,
    "ws": "none",
    "interface": "asgi3",
    "lifespan": "on",
    "backlog": BACKLOG,
    "access_log": False,
    "proxy_headers": False,
    "server_header": False,
    "log_config": None,
    "timeout_keep_alive": 3600,  # a pricing client holds its connection through quiet spells
    "timeout_graceful_shutdown": 8,  # Docker kills at 10 s
}
SWITCH_INTERVAL_S = 0.0002  # how long a table being loaded may hold up a request; 5 ms by default

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Settings:
    """The options of `lastlook serve`."""

    folder: Path
    host: str = "127.0.0.1"
    port: int = 8000
    uds: Path | None = None
    workers: int = 1
    no_auth: bool = False
    store: str | None = field(default=None, repr=False)  # it may hold a password
    fsync: bool = False
    replicas: int = 0


def serve(settings: Settings) -> None:
    """Serve until SIGTERM or Ctrl-C, and then finish the requests in flight."""
    # uvicorn raises the signal again once it has drained. This lets the clean-up below run.
    for stop in (signal.SIGTERM, signal.SIGINT):
        signal.signal(stop, lambda *_: sys.exit(0))
    token = read_token(settings.no_auth)
    with ExitStack() as stack:
        listener, url = _listen(settings, token, stack)
        registry = Registry(settings.folder)
        registry.require_sound()
        log_as_json()
        if settings.store:
            prepare_store(settings.store, settings.fsync, settings.workers, settings.replicas)
        store = _open_store(settings)
        text = welcome([m.policy for m in registry.models], url, settings.uds, token is not None)
        print(text, flush=True)
        if token and settings.no_auth:
            log.warning(f"--no-auth is ignored, since {TOKEN_VARIABLE} is set")
        facts = {"address": settings.uds or url, "workers": settings.workers, "auth": bool(token)}
        log.info("started", extra=facts | ({"store": store.label} if store else {}))
        stack.callback(log.info, "stopped")
        if settings.workers == 1:
            app = _tuned(create_app(registry, Counters(), token, store))
            uvicorn.Server(uvicorn.Config(app, workers=1, **UVICORN_OPTIONS)).run([listener])
        else:
            del registry  # each worker loads its own
            counters = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="lastlook-")))
            make_app = partial(_worker_app, settings, counters, token)
            workers = settings.workers
            config = uvicorn.Config(make_app, factory=True, workers=workers, **UVICORN_OPTIONS)
            Supervisor(config, listener).run()


def _listen(settings: Settings, token: str | None, stack: ExitStack) -> tuple[socket.socket, str]:
    if settings.uds is not None:
        return stack.enter_context(listen_on_path(settings.uds)), "http://localhost"
    address = resolve_host(settings.host, may_expose=settings.no_auth or token is not None)
    listener = stack.enter_context(listen_on_port(address, settings.port))
    host = f"[{address}]" if ":" in address else address
    return listener, f"http://{host}:{listener.getsockname()[1]}"


def _open_store(settings: Settings) -> Store | None:
    if not settings.store:
        return None
    return open_store(settings.store, settings.fsync, settings.replicas)


def _worker_app(settings: Settings, counters: Path, token: str | None) -> ASGIApp:
    log_as_json()
    threading.Thread(target=_stop_with_parent, args=(counters,), daemon=True).start()
    try:
        registry = Registry(settings.folder)
        return _tuned(create_app(registry, Counters(counters), token, _open_store(settings)))
    except (LastlookError, OSError) as error:
        log.error("worker failed", extra={"error": str(error)})
        sys.exit(STARTUP_FAILURE)


def _stop_with_parent(counters: Path) -> None:
    """A worker that outlived a killed supervisor would hold the port against its successor."""
    if parent := multiprocessing.parent_process():
        parent.join()
        shutil.rmtree(counters, ignore_errors=True)
        os.kill(os.getpid(), signal.SIGTERM)


def _tuned(app: ASGIApp) -> ASGIApp:
    sys.setswitchinterval(SWITCH_INTERVAL_S)
    gc.freeze()  # a full collection of everything imported would pause requests for tens of ms
    return app
