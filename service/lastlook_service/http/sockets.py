"""The listening socket. Each error in binding it says how to fix it."""

import errno
import ipaddress
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from lastlook.errors import LastlookError
from lastlook_service.http.auth import TOKEN_VARIABLE

BACKLOG = 2048
# Together these drop a client that has vanished after two minutes, with or without an answer on
# its way. A system has only some of them: macOS calls the first TCP_KEEPALIVE.
_TCP_OPTIONS = {
    "TCP_KEEPIDLE": 60,
    "TCP_KEEPALIVE": 60,
    "TCP_KEEPINTVL": 10,
    "TCP_KEEPCNT": 6,
    "TCP_USER_TIMEOUT": 120_000,
}


def resolve_host(host: str, may_expose: bool) -> str:
    """The address to bind, IPv4 if the name has one. Only loopback, unless `may_expose`."""
    try:
        found = socket.getaddrinfo(host.strip("[]"), None, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        raise LastlookError(
            f"--host {host!r} is not a known name or address. Give one such as 127.0.0.1."
        ) from None
    address = str(min(found, key=lambda entry: entry[0] != socket.AF_INET)[4][0])
    if not (may_expose or ipaddress.ip_address(address).is_loopback):
        raise LastlookError(
            f"--host {host} can be reached from other machines. Set {TOKEN_VARIABLE} to a secret "
            "that callers must send, or give --tokens, or pass --no-auth if the network is trusted."
        )
    return address


def listen_on_port(address: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in address else socket.AF_INET
    try:
        listener = socket.create_server((address, port), family=family, backlog=BACKLOG)
    except OSError as error:
        fix = {
            errno.EADDRINUSE: "the port is in use. Stop what holds it, or choose another --port",
            errno.EACCES: "permission denied. Choose a --port above 1023",
            errno.EADDRNOTAVAIL: "this machine has no such address. Check --host",
        }.get(error.errno or 0, error.strerror)
        raise LastlookError(f"cannot listen on {address} port {port}: {fix}.") from None
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)  # connections inherit these
    for name, value in _TCP_OPTIONS.items():
        if hasattr(socket, name):
            with suppress(OSError):
                listener.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)
    return listener


@contextmanager
def listen_on_path(path: Path) -> Iterator[socket.socket]:
    """A Unix socket, removed afterwards. One that a killed server left behind is replaced."""
    with socket.socket(socket.AF_UNIX) as listener:
        try:
            if path.is_socket() and _is_abandoned(path):
                path.unlink()
            listener.bind(str(path))
        except OSError as error:
            in_use = error.errno == errno.EADDRINUSE
            cause = "a server or a file is already there" if in_use else error.strerror or error
            raise LastlookError(
                f"cannot listen on {path}: {cause}. Choose another --uds."
            ) from None
        try:
            listener.listen(BACKLOG)
            yield listener
        finally:
            path.unlink(missing_ok=True)


def _is_abandoned(path: Path) -> bool:
    with socket.socket(socket.AF_UNIX) as probe:
        probe.setblocking(False)
        return probe.connect_ex(str(path)) == errno.ECONNREFUSED
