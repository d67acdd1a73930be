"""Who may call: bearer tokens and their scopes, or the guard against web pages without them."""

import os
import re
from functools import lru_cache
from pathlib import Path

from lastlook.errors import LastlookError
from lastlook_service.http.problems import ProblemError
from lastlook_service.http.tokens import SCOPES, Scope, Token, TokenFile, digest

TOKEN_VARIABLE = "LASTLOOK_TOKEN"
PRINTED_TOKEN = "the token that `lastlook token` printed, not the sha256 in its file"
_UNNAMED = Token(None, "admin")
_RANKS = {scope: rank for rank, scope in enumerate(SCOPES)}
# No web site can own these. Unless told otherwise, nginx sends its upstream's name: lastlook.
_LOCAL_NAMES = r"localhost|127(\.\d+){3}|\[::1\]|lastlook"
_ALLOW_PAGES = f"To allow it, use --tokens or {TOKEN_VARIABLE}, or start the server with --no-auth"


def least_scope(path: str) -> Scope | None:
    """What a GET of this path needs. None for the pages and the health checks, which are open."""
    if path.rstrip("/") in ("/metrics", "/v1/models"):
        return "monitor"
    return "read" if path.startswith(("/v1", "/metrics")) else None


def read_token(no_auth: bool) -> str | None:
    """The token in the environment. An empty one is most often a secret that failed to load."""
    if (token := os.environ.get(TOKEN_VARIABLE)) is None:
        return None
    token = token.strip()  # a secret read from a file ends in a newline
    if not token and no_auth:
        return None
    if not re.fullmatch(r"[!-~]+", token):
        fault = "has a space or a character outside ASCII" if token else "is set but empty"
        raise LastlookError(
            f"{TOKEN_VARIABLE} {fault}. Set it to a secret, such as the output of "
            "`openssl rand -hex 32`, or unset it."
        )
    return token


class Access:
    """With tokens, a caller needs one. Without, any program may call, but no other site's page.

    `host` is what the server listens on, or None for a Unix socket, which no page reaches.
    """

    def __init__(
        self,
        token: str | None = None,
        no_auth: bool = False,
        token_file: Path | None = None,
        host: str | None = "localhost",
    ) -> None:
        self.needs_token = bool(token or token_file)
        self._trusts_pages = no_auth
        self._unnamed_digest = digest(token.encode()) if token else None
        self._file = TokenFile(token_file) if token_file else None
        self._host = host
        # While headers repeat, the reader of heads gives the same object, which is read only once.
        self._last_headers: object = None
        self._digest, self._is_foreign_page = "", False

    @property
    def error(self) -> str | None:
        """What is wrong with the token file."""
        return self._file.error if self._file else None

    async def watch(self) -> None:
        """Follow the token file, if there is one, until cancelled."""
        if self._file:
            await self._file.watch()

    def check(self, headers: dict[bytes, bytes], scope: Scope) -> str | None:
        """Refuse a caller who lacks the scope. Returns the name of its token, if that has one."""
        if headers is not self._last_headers:
            self._read(headers)
        if not self.needs_token:
            if self._is_foreign_page and scope != "read" and scope != "monitor":
                detail = "is another site's page, which may not write to a book"
                raise ProblemError(403, f"{detail}. {_ALLOW_PAGES}", field="Origin")
            return None
        given = self._digest
        token = self._file.tokens.get(given) if self._file is not None else None
        if token is None:
            token = _UNNAMED if given == self._unnamed_digest else self._find_new(headers)
        name, granted = token.name, token.scope
        if _RANKS[granted] < _RANKS[scope]:
            raise ProblemError(
                403,
                f'holds the token {name!r}, whose scope is "{granted}". This route needs "{scope}"',
                field="Authorization",
                headers={"WWW-Authenticate": f'Bearer error="insufficient_scope", scope="{scope}"'},
            )
        return name

    def _read(self, headers: dict[bytes, bytes]) -> None:
        if self.needs_token:
            self._digest = _bearer_digest(headers.get(b"authorization", b""))
        elif not self._trusts_pages:
            host, origin = headers.get(b"host", b""), headers.get(b"origin")
            port = _local_port(host, self._host)
            # A site can point its own name at 127.0.0.1, and its page may then read our answers.
            if port is None and host and self._host is not None:
                detail = "is not a name of this machine, such as localhost, and no token is set"
                raise ProblemError(403, f"{detail}. {_ALLOW_PAGES}", field="Host")
            self._is_foreign_page = origin is not None and (
                port is None or port != _local_port(origin.partition(b"://")[2], self._host)
            )
        self._last_headers = headers

    def _find_new(self, headers: dict[bytes, bytes]) -> Token:
        """A token that has only just been added to the file. Any other is refused."""
        if self._file and (token := self._file.find(self._digest)):
            return token
        is_given = headers.get(b"authorization")
        fault = "does not hold a token of this server" if is_given else "is missing"
        source = PRINTED_TOKEN if self._file else f"the server's {TOKEN_VARIABLE}"
        raise ProblemError(
            401,
            f"{fault}. Send `Authorization: Bearer TOKEN`, with {source}",
            field="Authorization",
            headers={"WWW-Authenticate": "Bearer"},
        )


@lru_cache(maxsize=128)
def _bearer_digest(header: bytes) -> str:
    """Only digests are compared, so the time that a check takes tells nothing about a secret."""
    scheme, _, secret = header.partition(b" ")
    return digest(secret.strip()) if scheme.lower() == b"bearer" else ""


@lru_cache(maxsize=128)
def _local_port(address: bytes, own_name: str | None) -> str | None:
    """The port in HOST[:PORT], or "" without one. None if the host is not this machine."""
    pattern = rf"({_LOCAL_NAMES}|{re.escape(own_name or 'localhost')})\.?(?P<port>:\d+|)"
    found = re.fullmatch(pattern, address.strip().decode("latin-1"), re.IGNORECASE)
    return found["port"] if found else None
