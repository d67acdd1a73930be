"""Who may call: bearer tokens and their scopes, or the guard against web pages without them."""

import os
import re
from functools import lru_cache
from pathlib import Path

from lastlook.errors import LastlookError
from lastlook_service.http.problems import ProblemError
from lastlook_service.http.tokens import SCOPES, Scope, Token, TokenFile, digest

TOKEN_VARIABLE = "LASTLOOK_TOKEN"
GUARDED_PREFIXES = ("/v1", "/metrics")
_UNNAMED = Token(None, "admin")
_LOOPBACK = re.compile(rb"(localhost|127(\.\d+){3}|\[::1\])(?P<port>:\d+)?", re.IGNORECASE)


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
    """With tokens, a caller needs one. Without, any program may call, but no web page may write."""

    def __init__(
        self, token: str | None = None, no_auth: bool = False, token_file: Path | None = None
    ) -> None:
        self.needs_token = bool(token or token_file)
        self._trusts_pages = self.needs_token or no_auth
        self._unnamed_digest = digest(token.encode()) if token else None
        self._file = TokenFile(token_file) if token_file else None

    @property
    def error(self) -> str | None:
        """Why the token file cannot be used as it is now. Its last good tokens are in force."""
        return self._file.error if self._file else None

    async def watch(self) -> None:
        """Follow the token file, if there is one, until cancelled."""
        if self._file:
            await self._file.watch()

    def check(self, headers: dict[bytes, bytes], scope: Scope) -> str | None:
        """Refuse a caller who lacks the scope. Returns the name of its token, if that has one."""
        if scope != "read" and not self._trusts_pages:
            _check_origin(headers)
        if not self.needs_token:
            return None
        header = headers.get(b"authorization", b"")
        given = _bearer_digest(header)
        token = self._file.tokens.get(given) if self._file is not None else None
        if token is None:
            token = _UNNAMED if given == self._unnamed_digest else self._find_new(header)
        name, granted = token.name, token.scope
        if scope != "read" and SCOPES.index(granted) < SCOPES.index(scope):
            raise ProblemError(
                403,
                f'holds the token {name!r}, whose scope is "{granted}". This route needs "{scope}"',
                field="Authorization",
                headers={"WWW-Authenticate": f'Bearer error="insufficient_scope", scope="{scope}"'},
            )
        return name

    def _find_new(self, header: bytes) -> Token:
        """A token that has only just been added to the file. Any other is refused."""
        if self._file and (token := self._file.find(_bearer_digest(header))):
            return token
        fault = "does not hold a token of this server" if header else "is missing"
        source = "a token from the server's --tokens file" if self._file else TOKEN_VARIABLE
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


def _check_origin(headers: dict[bytes, bytes]) -> None:
    """Refuse a write from a web page that this server did not serve.

    That `Origin` agrees with `Host` is not enough: a site can point its own name at 127.0.0.1.
    """
    if b"origin" not in headers:
        return
    page = _LOOPBACK.fullmatch(headers[b"origin"].strip().partition(b"://")[2])
    server = _LOOPBACK.fullmatch(headers.get(b"host", b"").strip())
    if not (page and server and page["port"] == server["port"]):
        raise ProblemError(
            403,
            "is another site's page, which may not write to a book. To allow it, set "
            f"{TOKEN_VARIABLE} and send the token, or start the server with --no-auth",
            field="Origin",
        )
