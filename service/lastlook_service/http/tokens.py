"""The file of named tokens. It holds each token's SHA-256 digest, and so no secret."""

import asyncio
import logging
import re
import tomllib
from hashlib import sha256
from json import detect_encoding
from pathlib import Path
from typing import Literal, NamedTuple, get_args

from lastlook.errors import LastlookError

Scope = Literal["read", "trade", "admin"]
SCOPES: tuple[Scope, ...] = get_args(Scope)  # each allows all that the ones before it do

POLL_S = 0.2
MAX_FILE_BYTES = 1_000_000
MAX_NAME_CHARACTERS = 64
_HOW_TO_ADD = "`lastlook token NAME --scope SCOPE --tokens FILE` adds an entry"

log = logging.getLogger(__name__)


class Token(NamedTuple):
    name: str | None  # None for LASTLOOK_TOKEN
    scope: Scope


def digest(secret: bytes) -> str:
    return sha256(secret).hexdigest()


def read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_FILE_BYTES + 1)
        if len(content) <= MAX_FILE_BYTES:
            return content.decode(detect_encoding(content))
        cause = "is over the limit of 1 MB"
    except OSError as error:
        cause = f"cannot be read: {error.strerror}"
    except UnicodeError:
        cause = "is not UTF-8 text"
    raise LastlookError(f"{path} {cause}. Give a file of tokens; {_HOW_TO_ADD}.")


def parse_tokens(text: str, path: Path) -> dict[str, Token]:
    """The tokens by digest. No error quotes a value, which may be a secret pasted by mistake."""
    try:
        document = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise LastlookError(f"{path} is not valid TOML: {error}.") from None
    if document.keys() != {"tokens"} or not isinstance(document["tokens"], dict):
        raise LastlookError(
            f"{path} must hold a [tokens.NAME] table for each token, and nothing else. "
            f"{_HOW_TO_ADD}."
        )
    tokens: dict[str, Token] = {}
    for name, entry in document["tokens"].items():
        if fault := _fault(name, entry, tokens):
            raise LastlookError(f"{path}: the token {name[:MAX_NAME_CHARACTERS]!r} {fault}.")
        tokens[entry["sha256"].lower()] = Token(name, entry["scope"])
    return tokens


def _fault(name: str, entry: object, earlier: dict[str, Token]) -> str | None:
    if not (0 < len(name) <= MAX_NAME_CHARACTERS and name.isprintable()):
        return f"needs a name of 1 to {MAX_NAME_CHARACTERS} printable characters"
    if not isinstance(entry, dict) or entry.keys() != {"sha256", "scope"}:
        return "needs the keys sha256 and scope, and no other. Put a name with a dot in quotes"
    if entry["scope"] not in SCOPES:
        return 'needs the scope "read", "trade" or "admin"'
    given = entry["sha256"]
    if not (isinstance(given, str) and re.fullmatch("[0-9a-fA-F]{64}", given)):
        return f"needs a sha256 of 64 hex digits, in quotes. {_HOW_TO_ADD}"
    if given.lower() in (digest(b""), digest(b"\n")):
        return "has the sha256 of an empty secret. Check the variable that you hashed"
    if twin := earlier.get(given.lower()):
        return f"has the same sha256 as {twin.name!r}. Give each name a token of its own"
    return None


class TokenFile:
    """The tokens in force, kept in step with their file. A bad file changes nothing.

    A new token works at once. A removed one works until the file has stayed the same for one poll,
    so that a file that is caught half written locks nobody out.
    """

    def __init__(self, path: Path) -> None:
        self.error: str | None = None  # why the file as it is now cannot be used
        self._path = path
        self._stamp = self._read_stamp()
        self.tokens = parse_tokens(read_text(path), path)
        self._unsettled: dict[str, Token] | LastlookError | None = None  # the latest reading

    def find(self, secret_digest: str) -> Token | None:
        """Look in the file as it is at this instant."""
        self._read_if_changed()
        return self.tokens.get(secret_digest)

    async def watch(self) -> None:
        """Follow the file until cancelled."""
        while True:
            reading = self._unsettled
            await asyncio.sleep(POLL_S)
            self._read_if_changed()
            if reading is None or reading is not self._unsettled:
                continue
            self._unsettled = None
            if isinstance(reading, LastlookError):
                self.error = str(reading)
                log.error("tokens refused", extra={"error": self.error})
            else:
                self.tokens, self.error = reading, None
                log.info("tokens loaded", extra={"names": [each.name for each in reading.values()]})

    def _read_if_changed(self) -> None:
        if (stamp := self._read_stamp()) == self._stamp:
            return
        self._stamp = stamp
        try:
            self._unsettled = parse_tokens(read_text(self._path), self._path)
        except LastlookError as error:
            self._unsettled = error
        else:
            self.tokens = self._unsettled | self.tokens

    def _read_stamp(self) -> tuple[int, ...] | None:
        try:
            status = self._path.stat()
        except OSError:
            return None
        return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
