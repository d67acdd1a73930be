"""Connections to one Redis, or to whichever its Sentinels call the master.

redis-py speaks the protocol, but its client is not used: `WAIT` must share a connection with the
write before it, nothing may be sent again unseen, and a deadline must cover a whole call.
"""

import asyncio
import logging
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from redis.exceptions import AuthenticationError, RedisError, ResponseError

from lastlook_service.books.stores.redis_url import Address, RedisUrl, new_connection
from lastlook_service.books.stores.store import StoreError

Command = tuple[object, ...]

_CONNECTIONS = 32
_SENTINEL_POLL_S = 0.25
_SENTINEL_TIMEOUT_S = 0.5
_FIRST_SENTINEL_TIMEOUT_S = 5

log = logging.getLogger(__name__)


class Link:
    """It connects on first use, and again after any fault."""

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
                # Whatever silenced this one may have silenced them all.
                self._idle.append(connection)
                await self._hang_up()
                raise
            self._idle.append(connection)
        error = next((reply for reply in replies if isinstance(reply, ResponseError)), None)
        # After a failover, the host's name may lead elsewhere.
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
                if not await connection.can_read():  # else Redis has closed it
                    return connection
            await connection.disconnect(nowait=True)
        return new_connection(self._options)

    async def _hang_up(self) -> None:
        while self._idle:
            await self._idle.pop().disconnect(nowait=True)


class MasterLink:
    """Follows the Sentinels, and of those that disagree, the one with the latest failover.

    It keeps asking, since a master that has been replaced may go on answering for some seconds.
    While no Sentinel answers, it stays where it is.
    """

    def __init__(self, url: RedisUrl) -> None:
        self._url = url
        self._sentinels = [_Sentinel(url, address) for address in url.sentinels]
        self._epoch = 0
        self._address: Address | None = None
        self._master: Link | None = None
        self._follower: asyncio.Task[None] | None = None
        self._starting = asyncio.Lock()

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
                raise StoreError(
                    f"{self._url.label}: no Sentinel gave the master's address ({faults}). "
                    "Check their addresses, their password and the service's name."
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
        # An earlier epoch is an outdated view, unless all share it: then they were set up afresh.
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
        self._with_login = url.options | {"host": host, "port": port, "db": 0}
        self.link = Link(self._with_login | {"username": None, "password": None})
        if url.sentinel_password:
            self._with_login |= {"username": None, "password": url.sentinel_password}
        self._has_logged_in = False
        self.fault = ""

    async def ask(self, timeout_s: float) -> tuple[int, Address] | None:
        """The epoch of the last failover that it knows of, and the master since then."""
        # Only the second names the new master from the moment that the epoch moves.
        questions = [("SENTINEL", q, self._service) for q in ("MASTER", "GET-MASTER-ADDR-BY-NAME")]
        try:
            state, found = await self.link.run(questions, timeout_s)
        except (RedisError, OSError) as error:
            if isinstance(error, AuthenticationError) and not self._has_logged_in:
                self.link, self._has_logged_in = Link(self._with_login), True
                return await self.ask(timeout_s)
            self.fault = f"{self._name}: {str(error).rstrip('. ') or 'no answer'}"
            return None
        epoch = int(pairs(state)[b"config-epoch"])
        return (epoch, (found[0].decode(), int(found[1]))) if found else None


def link_to(url: RedisUrl) -> Link | MasterLink:
    return MasterLink(url) if url.sentinels else Link(url.options)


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
