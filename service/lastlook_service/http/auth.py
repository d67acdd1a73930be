"""Who may call: the bearer token, and the guard against web pages when there is none."""

import os
import re
from hmac import compare_digest

from lastlook.errors import LastlookError
from lastlook_service.http.problems import ProblemError

TOKEN_VARIABLE = "LASTLOOK_TOKEN"
GUARDED_PREFIXES = ("/v1", "/metrics")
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
    """With a token, whoever sends it may call. Without one, any program may, but no web page."""

    def __init__(self, token: str | None = None, no_auth: bool = False) -> None:
        self._token = (token or "").encode()
        self._trusts_pages = bool(token) or no_auth

    def check_token(self, headers: dict[bytes, bytes]) -> None:
        """Refuse a request without the token, in a time that does not depend on it."""
        if not self._token:
            return
        header = headers.get(b"authorization", b"")
        scheme, _, given = header.partition(b" ")
        if not (compare_digest(given.strip(), self._token) and scheme.lower() == b"bearer"):
            fault = "does not hold this server's token" if header else "is missing"
            raise ProblemError(
                401,
                f"{fault}. Send `Authorization: Bearer TOKEN`, with the server's {TOKEN_VARIABLE}",
                field="Authorization",
                headers={"WWW-Authenticate": "Bearer"},
            )

    def check_origin(self, headers: dict[bytes, bytes]) -> None:
        """Refuse a write from a page that is not this server's own.

        That `Origin` agrees with `Host` is not enough: a site can point its own name at 127.0.0.1.
        """
        if self._trusts_pages or b"origin" not in headers:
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
