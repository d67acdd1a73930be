"""Connections to one Redis, or to whichever its Sentinels call the master.

We use redis-py's connections but not its client, for three reasons: `WAIT` must share a connection
with the write before it, no command may be retried without our knowing, and one deadline must
cover a whole call.
"""

import asyncio
import logging
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from redis.exceptions import AuthenticationError, NoPermissionError, RedisError, ResponseError

from lastlook_service.books.stores.redis_url import Address, RedisUrl, new_connection
from lastlook_service.books.stores.store import StoreError

Command = tuple[object, ...]

_CONNECTIONS = 32
_SENTINEL_POLL_S = 0.25
_SENTINEL_TIMEOUT_S = 0.5
_FIRST_SENTINEL_TIMEOUT_S = 5

log = logging.getLogger(__name__)


class Link:
    """A pool of connections to one Redis. It connects on first use, and again after any fault."""

    def __init__(self, options: dict[str, Any]) -> None:
        self._options = options
        self._idle: list[Any] = []
        self._room = asyncio.Semaphore(_CONNECTIONS)
        self._is_closed = False

    async def run(self, commands: Sequence[Command], timeout_s: float) -> list[Any]:
        """The replies to commands sent together on one connection. Raises the first error."""
        async with asyncio.timeout(timeout_s), self._room:
            connection = await self._connection()
            try:
                await connection.send_packed_command(connection.pack_commands(commands), False)
                replies = [await _reply(connection) for _ in commands]
            except BaseException:
                # The fault may have broken the idle connections too, so drop them all.
                self._idle.append(connection)
                await self._hang_up()
                raise
            self._idle.append(connection)
        error = next((reply for reply in replies if isinstance(reply, ResponseError)), None)
        # If the master was demoted, reconnect: its host name may now point to the new master.
        if self._is_closed or (error and is_from_a_replica(error)):
            await self._hang_up()
        if error:
            raise error
        return replies

    async def aclose(self) -> None:
        self._is_closed = True
        await self._hang_up()

    async def _connection(self) -> Any:
        while self._idle:
            connection = self._idle.pop()
            with suppress(RedisError, OSError):
                if not await connection.can_read():  # unasked-for data means that Redis closed it
                    return connection
            await connection.disconnect(nowait=True)
        return new_connection(self._options)

    async def _hang_up(self) -> None:
        while self._idle:
            await self._idle.pop().disconnect(nowait=True)


class MasterLink:
    """A link to the master that the Sentinels name. If they disagree, the latest failover wins.

    It polls the Sentinels, since a replaced master may go on answering for some seconds. While no
    Sentinel answers, it keeps the master that it has.
    """

    def __init__(self, url: RedisUrl) -> None:
        self._url = url
        self._sentinels = [_Sentinel(url, address) for address in url.sentinels]
        self._epoch = 0
        self._address: Address | None = None
        self._master: Link | None = None
        self._follower: asyncio.Task[None] | None = None
        self._starting = asyncio.Lock()

    @property
    def known_replicas(self) -> int:
        """Those that the Sentinels have ever seen, even if they are down."""
        return max(sentinel.replicas for sentinel in self._sentinels)

    async def run(self, commands: Sequence[Command], timeout_s: float) -> list[Any]:
        return await (self._master or await self._start()).run(commands, timeout_s)

    async def aclose(self) -> None:
        if self._follower:
            self._follower.cancel()
            await asyncio.wait([self._follower])
        for link in (self._master, *(sentinel.link for sentinel in self._sentinels)):
            if link:
                await link.aclose()

    async def _start(self) -> Link:
        async with self._starting:
            for timeout_s in (_SENTINEL_TIMEOUT_S, _FIRST_SENTINEL_TIMEOUT_S):
                if not self._master:
                    await self._ask(timeout_s)
            if not self._master:
                faults = "; ".join(sentinel.fault for sentinel in self._sentinels)
                fix = tls_advice(faults, self._url) or (
                    "Check their addresses, the service's name, and any login of their own: "
                    "?sentinel_username=USER&sentinel_password=PASSWORD"
                )
                raise StoreError(
                    f"{self._url.label}: no Sentinel gave the master's address ({faults}). {fix}."
                )
            self._follower = self._follower or asyncio.create_task(self._follow())
            return self._master

    async def _follow(self) -> None:
        while True:
            await asyncio.sleep(_SENTINEL_POLL_S)
            await self._ask(_SENTINEL_TIMEOUT_S)

    async def _ask(self, timeout_s: float) -> None:
        views = await asyncio.gather(*(sentinel.ask(timeout_s) for sentinel in self._sentinels))
        if not any(views):
            return
        epoch, address = max(filter(None, views), key=lambda view: view[0])
        # Ignore an epoch older than one already seen, unless every Sentinel has answered. In that
        # case they were set up afresh, and their epochs have started again.
        if epoch < self._epoch and not all(views):
            return
        self._epoch = epoch
        if address != self._address:
            former, (host, port) = self._master, address
            self._address = address
            self._master = Link(self._url.options | {"host": host, "port": port})
            if former:
                log.info("store moved", extra={"master": f"{host}:{port}"})
                await former.aclose()


class _Sentinel:
    def __init__(self, url: RedisUrl, address: Address) -> None:
        host, port = address
        self._name = f"{host}:{port}"
        self._service = url.service
        options = url.options | {"host": host, "port": port, "db": 0}
        username, password = url.sentinel_login
        self._with_login = options | {"username": username, "password": password}
        # A Sentinel that needs no login refuses one, so try without first.
        self.link = Link(options | {"username": None, "password": None})
        self._has_logged_in = False
        self.fault, self.replicas = "", 0

    async def ask(self, timeout_s: float) -> tuple[int, Address] | None:
        """The number of the last failover that this Sentinel knows of, and the master since."""
        # During a failover, MASTER gives the new epoch with the old address, so ask for both.
        questions = [("SENTINEL", q, self._service) for q in ("MASTER", "GET-MASTER-ADDR-BY-NAME")]
        try:
            state, found = await self.link.run(questions, timeout_s)
        except (RedisError, OSError) as error:
            needs_login = isinstance(error, AuthenticationError | NoPermissionError)
            if needs_login and not self._has_logged_in:
                await self.link.aclose()
                self.link, self._has_logged_in = Link(self._with_login), True
                return await self.ask(timeout_s)
            self.fault = f"{self._name}: {str(error).rstrip('. ') or 'no answer'}"
            return None
        epoch, self.replicas = (int(pairs(state)[k]) for k in (b"config-epoch", b"num-slaves"))
        return (epoch, (found[0].decode(), int(found[1]))) if found else None


def link_to(url: RedisUrl) -> Link | MasterLink:
    return MasterLink(url) if url.sentinels else Link(url.options)


def tls_advice(cause: str, url: RedisUrl) -> str | None:
    """What to do about a failure to connect, if its cause may lie in TLS."""
    cause = cause.lower()
    is_cut_off = "reset by peer" in cause or "closed by server" in cause
    if not url.label.startswith("rediss"):
        return "Check that Redis is running; for TLS, write rediss://" if is_cut_off else None
    if "mismatch" in cause and "certificate verify failed" in cause:
        return "In the URL, name the host exactly as Redis's certificate does"
    if "expired" in cause or "not yet valid" in cause:
        return "Renew the certificate, or put this machine's clock right"
    if "certificate verify failed" in cause:
        return "Name the CA that signed Redis's certificate: ?ssl_ca_certs=PATH"
    if "ssl" in cause or "x509" in cause or is_cut_off:
        return (
            "Check the certificates: each file must be PEM, and Redis may want one from this "
            "server, signed by its CA: ?ssl_certfile=PATH&ssl_keyfile=PATH"
        )
    if "timeout connecting" in cause:
        return "Check the address, and that this port uses TLS. If it does not, write redis://"
    return None


def pairs(reply: list[Any]) -> dict[bytes, Any]:
    """A reply in which names and values alternate."""
    return dict(zip(reply[::2], reply[1::2], strict=True))


def is_from_a_replica(error: BaseException) -> bool:
    code = getattr(error, "status_code", None)
    # Before Redis 7, a script's error is wrapped in another.
    return code in ("READONLY", "MASTERDOWN", "UNBLOCKED") or "-READONLY" in str(error)


async def _reply(connection: Any) -> Any:
    try:
        return await connection.read_response()
    except ResponseError as error:  # the replies after it must still be read
        return error
