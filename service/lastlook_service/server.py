"""Running the service in one process or several."""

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
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from lastlook.errors import LastlookError
from lastlook_service.app import running_app
from lastlook_service.books.stores.location import open_store, prepare_store
from lastlook_service.books.stores.store import Store, StoreOptions
from lastlook_service.counters import Counters
from lastlook_service.http.acceptor import Seat
from lastlook_service.http.auth import TOKEN_VARIABLE, Access, read_token
from lastlook_service.http.sockets import listen_on_path, listen_on_port, resolve_host
from lastlook_service.http.supervisor import STARTUP_FAILURE, STOPS, supervise
from lastlook_service.http.worker import run_worker
from lastlook_service.logs import log_as_json
from lastlook_service.tables.registry import Registry
from lastlook_service.welcome import welcome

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
    store_options: StoreOptions = field(default_factory=StoreOptions)
    tokens: Path | None = None


def serve(settings: Settings) -> None:
    """Serve until SIGTERM or Ctrl-C, and then finish the requests in flight."""
    for stop in STOPS:  # exit by an exception, so that the clean-up below runs
        signal.signal(stop, lambda *_: sys.exit(0))
    access = _access(settings)
    with ExitStack() as stack:
        listener, url = _listen(settings, access, stack)
        registry = Registry(settings.folder)
        registry.require_sound()
        log_as_json()
        policies = [model.policy for model in registry.models]
        if settings.store:
            tables = (policy.table for policy in policies)
            options = prepare_store(
                settings.store, settings.store_options, settings.workers, tables
            )
            settings = replace(settings, store_options=options)
        store = _open_store(settings)
        print(welcome(policies, url, settings.uds, access.needs_token, bool(store)), flush=True)
        if access.needs_token and settings.no_auth:
            cause = "--tokens is given" if settings.tokens else f"{TOKEN_VARIABLE} is set"
            log.warning(f"--no-auth is ignored, since {cause}")
        address = settings.uds or url
        facts = {"address": address, "workers": settings.workers, "auth": access.needs_token}
        log.info("started", extra=facts | ({"store": store.label} if store else {}))
        stack.callback(log.info, "stopped")
        if settings.workers == 1:
            run_worker(running_app(registry, Counters(), access, store), listener, STOPS)
        else:
            del registry, policies  # each worker loads its own
            counters = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="lastlook-")))
            supervise(partial(_work, settings, counters), listener, settings.workers)


def _access(settings: Settings) -> Access:
    host = None if settings.uds else settings.host
    return Access(read_token(settings.no_auth), settings.no_auth, settings.tokens, host)


def _listen(settings: Settings, access: Access, stack: ExitStack) -> tuple[socket.socket, str]:
    if settings.uds is not None:
        return stack.enter_context(listen_on_path(settings.uds)), "http://localhost"
    address = resolve_host(settings.host, may_expose=settings.no_auth or access.needs_token)
    listener = stack.enter_context(listen_on_port(address, settings.port))
    host = f"[{address}]" if ":" in address else address
    return listener, f"http://{host}:{listener.getsockname()[1]}"


def _open_store(settings: Settings) -> Store | None:
    return open_store(settings.store, settings.store_options) if settings.store else None


def _work(settings: Settings, counters: Path, listener: socket.socket, seat: Seat) -> None:
    log_as_json()
    threading.Thread(target=_stop_with_parent, args=(counters,), daemon=True).start()
    try:
        # Read afresh, since the supervisor's copy may hold a token that has since been revoked.
        access = _access(settings)
        registry = Registry(settings.folder)
        app = running_app(registry, Counters(counters), access, _open_store(settings))
        run_worker(app, listener, [signal.SIGTERM], seat)
    except (LastlookError, OSError) as error:
        log.error("worker failed", extra={"error": str(error)})
        sys.exit(STARTUP_FAILURE)


def _stop_with_parent(counters: Path) -> None:
    """Stop if the supervisor is killed, or this worker would keep the port from a new server."""
    if parent := multiprocessing.parent_process():
        parent.join()
        shutil.rmtree(counters, ignore_errors=True)
        os.kill(os.getpid(), signal.SIGTERM)
