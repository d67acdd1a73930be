"""Parsing a Redis URL. No error message repeats the URL, since it may hold a password."""

import os
import re
from contextlib import suppress
from typing import Any, NamedTuple
from urllib.parse import unquote, urlsplit

from redis.asyncio.connection import Connection, SSLConnection, parse_url
from redis.exceptions import RedisError

from lastlook_service.books.stores.store import StoreError

Address = tuple[str, int]

_SENTINEL_PORT = 26379
_TLS_FILES = ("ssl_ca_certs", "ssl_certfile", "ssl_keyfile")
_SENTINEL_URL = re.compile(
    r"(?P<scheme>rediss?)\+sentinel://(?P<login>[^/?#]*@)?(?P<hosts>[^/?#@]+)"
    r"/(?P<service>[^/?#@]+)(?P<db>/\d*)?(?P<query>\?.*)?"
)
_UNREADABLE = (
    "the store's URL cannot be read. Give a plain path such as books.db, "
    "redis://[[USER]:PASSWORD@]HOST[:PORT][/DB] (rediss:// for TLS), or "
    "redis+sentinel://[[USER]:PASSWORD@]HOST:PORT[,HOST:PORT…]/SERVICE[/DB], "
    "with any punctuation in the password percent-encoded."
)


class RedisUrl(NamedTuple):
    label: str  # safe to print: the URL without its user, password and options
    options: dict[str, Any]  # for `new_connection`
    service: str = ""  # the master's name, if Sentinels know its address
    sentinels: tuple[Address, ...] = ()
    sentinel_login: tuple[str | None, str | None] = (None, None)  # user name and password

    @staticmethod
    def parse(url: str) -> "RedisUrl":
        if not (parts := _SENTINEL_URL.fullmatch(url)):
            host, _ = _checked_host(url)
            label = f"{urlsplit(url).scheme}://{host}{urlsplit(url).path}"
            return RedisUrl(label, _checked(_options(url, label), label))
        scheme, login, hosts, service, db, query = parts.groups("")
        urls = [f"{scheme}://{login}{host}{db}{query}" for host in hosts.split(",")]
        sentinels = tuple(address for _, address in map(_checked_host, urls))
        label = f"{scheme}+sentinel://{hosts}/{service}{db}"
        options = _options(urls[0], label)
        sentinel_login = _pop_sentinel_login(options)
        options = _checked(options, label)
        return RedisUrl(label, options, unquote(service), sentinels, sentinel_login)


class _TlsConnection(SSLConnection):
    async def disconnect(self, *args: Any, **keys: Any) -> None:
        """Close at once. TLS would keep the socket open until Redis replies, which it may not."""
        if self._writer:
            self._writer.transport.abort()
        await super().disconnect(*args, **keys)


def new_connection(options: dict[str, Any]) -> Any:
    """A redis-py connection, which connects on first use."""
    options = dict(options)
    is_tls = options.pop("connection_class", None) is SSLConnection
    return (_TlsConnection if is_tls else Connection)(**options)


def _pop_sentinel_login(options: dict[str, Any]) -> tuple[str | None, str | None]:
    """The Sentinels' own user name and password, or else the master's."""
    username, password = (options.pop(f"sentinel_{key}", None) for key in ("username", "password"))
    if not (username or password):
        return options.get("username"), options.get("password")
    return username, password or options.get("password")


def _checked_host(url: str) -> tuple[str, Address]:
    """The host and port as written, and the address of a Sentinel there."""
    with suppress(ValueError):
        parts = urlsplit(url)
        # A bare /, ? or # in a password would put pieces of it in the host or the path.
        is_whole = url.count("@") == parts.netloc.count("@") and re.fullmatch(r"/?\d*", parts.path)
        if parts.scheme in ("redis", "rediss") and is_whole and parts.hostname and parts.port != 0:
            return parts.netloc.rpartition("@")[2], (parts.hostname, parts.port or _SENTINEL_PORT)
    raise StoreError(_UNREADABLE)


def _options(url: str, label: str) -> dict[str, Any]:
    try:
        given: dict[str, Any] = dict(parse_url(url))
    except ValueError:
        raise _wrong_option(label) from None
    for pool_option in ("max_connections", "timeout"):  # we use no redis-py pool
        given.pop(pool_option, None)
    # `Link` sets one deadline on each whole call, and wants replies as bytes.
    defaults = {"socket_timeout": None, "socket_connect_timeout": 2, "driver_info": None}
    return defaults | given | {"protocol": 2, "decode_responses": False}


def _checked(options: dict[str, Any], label: str) -> dict[str, Any]:
    try:
        new_connection(options)
    except (ValueError, TypeError, RedisError):
        raise _wrong_option(label) from None
    for option in _TLS_FILES:
        if option in options and not os.access(options[option], os.R_OK):
            raise StoreError(
                f"{label}: {option}={options[option]} cannot be read. Give the path of the "
                "certificate's PEM file."
            )
    return options


def _wrong_option(label: str) -> StoreError:
    return StoreError(
        f"{label} has a wrong option after its `?`. Check its spelling; the `ssl_` options need "
        "rediss://, and the `sentinel_` ones a Sentinel URL."
    )
