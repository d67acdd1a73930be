"""What a Redis URL says. No message quotes a wrong one back, since it may hold a password."""

import re
from contextlib import suppress
from typing import Any, NamedTuple
from urllib.parse import unquote, urlsplit

from redis.asyncio.connection import Connection, parse_url
from redis.exceptions import RedisError

from lastlook_service.books.stores.store import StoreError

Address = tuple[str, int]

_SENTINEL_PORT = 26379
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
    label: str  # less the user, the password and the options
    options: dict[str, Any]  # for `new_connection`
    service: str = ""  # the master's name, if Sentinels know its address
    sentinels: tuple[Address, ...] = ()
    sentinel_password: str | None = None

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
        password = options.pop("sentinel_password", None)
        return RedisUrl(label, _checked(options, label), unquote(service), sentinels, password)


def new_connection(options: dict[str, Any]) -> Any:
    """It connects on first use."""
    options = dict(options)
    return options.pop("connection_class", Connection)(**options)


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
    for of_a_pool in ("max_connections", "timeout"):
        given.pop(of_a_pool, None)
    # The link times each call as a whole, and reads raw replies.
    defaults = {"socket_timeout": None, "socket_connect_timeout": 2, "driver_info": None}
    return defaults | given | {"protocol": 2, "decode_responses": False}


def _checked(options: dict[str, Any], label: str) -> dict[str, Any]:
    try:
        new_connection(options)
    except (ValueError, TypeError, RedisError):
        raise _wrong_option(label) from None
    return options


def _wrong_option(label: str) -> StoreError:
    return StoreError(f"{label} has a wrong option after its `?`.")
