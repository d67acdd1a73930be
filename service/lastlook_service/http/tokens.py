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

Scope = Literal["monitor", "read", "trade", "admin"]
SCOPES: tuple[Scope, ...] = get_args(Scope)  # each allows all that the ones before it do

POLL_S = 0.2
MAX_FILE_BYTES = 1_000_000
MAX_NAME_CHARACTERS = 64
_HOW_TO_ADD = "`lastlook token NAME --scope SCOPE --tokens FILE` adds an entry"
_STRING_OR_COMMENT = re.compile(r"""("[^"\n]*"|'[^'\n]*')|#.*""")
_SHA256 = re.compile("[0-9a-fA-F]{64}")

log = logging.getLogger(__name__)


class Token(NamedTuple):
    name: str | None  # None for LASTLOOK_TOKEN
    scope: Scope


def digest(secret: bytes) -> str:
    return sha256(secret).hexdigest()


def read_file(path: Path) -> bytes:
    """As far as one byte past the limit."""
    try:
        with path.open("rb") as file:
            return file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise LastlookError(
            f"{path} cannot be read: {error.strerror}. Give a file of tokens; {_HOW_TO_ADD}."
        ) from None


def parse_tokens(content: bytes, path: Path) -> dict[str, Token]:
    """The tokens by digest. No error quotes a value, which may be a secret pasted by mistake."""
    if len(content) > MAX_FILE_BYTES:
        raise LastlookError(f"{path} may hold only 1 MB. Delete the entries that are not in use.")
    try:
        document = tomllib.loads(content.decode(detect_encoding(content)))
    except UnicodeError:
        raise LastlookError(f"{path} is not UTF-8 text. Save it as that.") from None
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
        return 'needs the scope "monitor", "read", "trade" or "admin"'
    given = entry["sha256"]
    if not (isinstance(given, str) and _SHA256.fullmatch(given)):
        return f"needs a sha256 of 64 hex digits, in quotes. {_HOW_TO_ADD}"
    if given.lower() in (digest(b""), digest(b"\n")):
        return "has the sha256 of an empty secret. Check the variable that you hashed"
    if twin := earlier.get(given.lower()):
        return f"has the same sha256 as {twin.name!r}. Give each name a token of its own"
    return None


def _still_listed(known: dict[str, Token], content: bytes) -> dict[str, Token]:
    """The known tokens whose entries stand in a faulty file. A scope may fall, but not rise."""
    text = _STRING_OR_COMMENT.sub(r"\1", content.decode(detect_encoding(content), "replace"))
    listed = {}
    # An entry starts at a bracket. A second digest in it has lost its heading, so it is deleted.
    for entry in re.split(r"[][{]", text)[1:]:
        if (found := _SHA256.search(entry)) and (token := known.get(key := found[0].lower())):
            scopes = {token.scope, *re.findall(r"scope\W+(\w+)", entry)[:1]}
            listed[key] = Token(token.name, next(each for each in SCOPES if each in scopes))
    return listed


class TokenFile:
    """The tokens in force, kept in step with their file. A faulty file can only take tokens away.

    A new token works at once. A deleted one stops when two polls, and any readings between them,
    have missed it. So a file that is caught half written locks nobody out.
    """

    def __init__(self, path: Path) -> None:
        self.error: str | None = None  # what is wrong with the file
        self._path = path
        self._stamp = self._read_stamp()
        self.tokens = parse_tokens(read_file(path), path)
        self._known = self.tokens  # of every sound reading
        self._listed = self.tokens  # at the latest reading
        self._lately = self.tokens  # at the last poll, or any reading since
        self._fault: str | None = None  # of the latest reading; `error` waits for a second poll

    def find(self, secret_digest: str) -> Token | None:
        """Look in the file as it is at this instant."""
        self._read_if_changed()
        return self.tokens.get(secret_digest)

    async def watch(self) -> None:
        """Follow the file until cancelled."""
        logged = self._listed, self._fault
        while True:
            before = self._listed, self._fault
            await asyncio.sleep(POLL_S)
            self._read_if_changed()
            self.tokens, self._lately = self._lately | self._listed, self._listed
            if logged != before == (self._listed, self._fault):
                logged, self.error = before, self._fault
                names = [each.name for each in self.tokens.values()]
                if self.error:
                    log.error("tokens refused", extra={"error": self.error, "names": names})
                else:
                    log.info("tokens loaded", extra={"names": names})

    def _read_if_changed(self) -> None:
        if (stamp := self._read_stamp()) == self._stamp:
            return
        content, self._stamp = b"", ()  # so that a file that cannot be read is tried again
        try:
            content, self._stamp = read_file(self._path), stamp
            self._listed, self._fault = parse_tokens(content, self._path), None
            self._known = self._known | self._listed
        except LastlookError as error:
            self._listed, self._fault = _still_listed(self._known, content), str(error)
        self.tokens, self._lately = self._listed | self.tokens, self._lately | self._listed

    def _read_stamp(self) -> tuple[int, ...] | None:
        try:
            status = self._path.stat()
        except OSError:
            return None
        return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
