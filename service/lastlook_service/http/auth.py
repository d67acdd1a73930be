"""The bearer token: where it comes from, what it guards, and how it is checked."""

import os
import re
from hmac import compare_digest

from lastlook.errors import LastlookError
from lastlook_service.http.problems import ProblemError

TOKEN_VARIABLE = "LASTLOOK_TOKEN"
GUARDED_PREFIXES = ("/v1", "/metrics")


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


def check_authorization(header: bytes, token: bytes) -> None:
    """Refuse an Authorization header without the token, in a time that does not depend on it."""
    scheme, _, given = header.partition(b" ")
    if not (compare_digest(given.strip(), token) and scheme.lower() == b"bearer"):
        fault = "does not hold this server's token" if header else "is missing"
        raise ProblemError(
            401,
            f"{fault}. Send `Authorization: Bearer TOKEN`, with the server's {TOKEN_VARIABLE}",
            field="Authorization",
            headers={"WWW-Authenticate": "Bearer"},
        )
