"""Finding where a request's head and body end. httptools checks the syntax of both.

Each reader takes bytes only to the end of one head or one body. So a connection can pause between
two requests, and httptools never sees the body after an `Upgrade` header, which it would skip.
"""

import re
from typing import Any
from urllib.parse import unquote

from httptools import HttpParserError, HttpParserUpgrade, HttpRequestParser, parse_url
from msgspec import Struct

from lastlook_service.http.problems import ProblemError

MAX_HEAD_BYTES = 64 * 1024
MAX_BODY_BYTES = 1_000_000
BLANK_LINE = b"\r\n\r\n"  # ends a head, and a chunked body
CHUNKED = -1

_MAX_CHUNKED_BYTES = 8 * MAX_BODY_BYTES  # with sizes and trailers; a chunk of one byte takes six
_HOST = re.compile(rb"[\w.~%!$&'()*+,;=:\[\]-]*[ \t]*")
_CHUNKED_HEAD = b"POST / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n"


class Head(Struct, gc=False):
    """A request's first line and headers, and what they say of the connection."""

    method: str
    path: str
    query: bytes
    headers: dict[bytes, bytes]  # by name in lower case; of a repeated one, the last
    head_bytes: int
    body_bytes: int  # CHUNKED if not stated, and at most one over the limit
    keeps_alive: bool
    awaits_continue: bool


def malformed(cause: object) -> ProblemError:
    return ProblemError(400, f"This is not a valid request: {cause}. Send plain HTTP/1.1")


def too_large() -> ProblemError:
    return ProblemError(413, "is over the limit of 1 MB. Send less at a time", field="body")


class _BlankLineReader:
    """Feeds a parser as far as the next blank line, even one that is split between reads."""

    def __init__(self) -> None:
        self.is_whole = False
        self._parser: Any = HttpRequestParser(self)
        self._tail = b""
        self._fed_bytes = 0

    def _feed(self, data: bytes, at: int, max_bytes: int) -> int:
        """Returns how far it read: one byte past `max_bytes` at most, which is not parsed."""
        room = max_bytes - self._fed_bytes
        if (seam := (self._tail + data[at : at + 3]).find(BLANK_LINE)) >= 0:
            end = at + seam + 4 - len(self._tail)
        elif (end := data.find(BLANK_LINE, at) + 4) < 4:
            end = len(data)
        piece = data[at : min(end, at + room)]
        self._tail = (self._tail + piece[-3:])[-3:]
        self._fed_bytes += end - at
        parser = self._parser
        try:
            parser.feed_data(piece)
        except HttpParserUpgrade:
            pass  # a server may ignore an offer to change protocol
        except HttpParserError as error:
            own = error.__context__  # what one of our callbacks raised
            raise own if isinstance(own, ProblemError) else malformed(error) from None
        return end

    def _finish(self) -> None:
        self.is_whole = True
        self._parser = None  # breaks a cycle, which would wait for the garbage collector


class HeadReader(_BlankLineReader):
    head: Head  # once it is whole

    def __init__(self) -> None:
        _BlankLineReader.__init__(self)
        self._url = b""
        self._headers: dict[bytes, bytes] = {}

    def read(self, data: bytes, at: int) -> int:
        end = self._feed(data, at, MAX_HEAD_BYTES)
        if self._fed_bytes > MAX_HEAD_BYTES:
            raise ProblemError(431, "are over the limit of 64 KB. Send fewer", field="headers")
        if self.is_whole:
            self.head = self._head()
        return end

    def on_url(self, url: bytes) -> None:
        self._url += url

    def on_header(self, name: bytes, value: bytes) -> None:
        name = name.lower()
        if name in self._headers and name in (b"host", b"transfer-encoding"):
            raise malformed(f"it has two {name.decode().title()} headers")
        self._headers[name] = value

    def on_headers_complete(self) -> None:
        self._method = self._parser.get_method()
        self._version = self._parser.get_http_version()
        self._keeps_alive = self._parser.should_keep_alive()
        self._finish()

    def _head(self) -> Head:
        headers, is_current = self._headers, self._version == "1.1"
        if not is_current and self._version != "1.0":
            raise malformed(f"HTTP/{self._version} is not served")
        if is_current and b"host" not in headers:
            raise malformed("it has no Host header")
        if not _HOST.fullmatch(headers.get(b"host", b"")):
            raise malformed("its Host is not a name or an address")
        try:
            url = parse_url(self._url)
        except HttpParserError:
            raise malformed("its target is not a path") from None
        if (coding := headers.get(b"transfer-encoding")) is None:
            digits = headers.get(b"content-length", b"").lstrip(b"0").strip()
            body_bytes = min(int(digits or 0), MAX_BODY_BYTES + 1)
        elif not is_current:
            raise malformed("HTTP/1.0 has no Transfer-Encoding")
        elif coding.strip().lower() == b"chunked" and b"content-length" not in headers:
            body_bytes = CHUNKED
        else:
            raise malformed("Transfer-Encoding can only be chunked, with no Content-Length")
        path = (url.path or b"/").decode(errors="replace")
        return Head(
            self._method.decode(),
            unquote(path) if "%" in path else path,
            url.query or b"",
            headers,
            self._fed_bytes,
            body_bytes,
            is_current and self._keeps_alive,
            is_current and headers.get(b"expect", b"").strip().lower() == b"100-continue",
        )


class ChunkReader(_BlankLineReader):
    def __init__(self) -> None:
        _BlankLineReader.__init__(self)
        self.body = bytearray()
        self._parser.feed_data(_CHUNKED_HEAD)

    def read(self, data: bytes, at: int) -> int:
        try:
            return self._feed(data, at, _MAX_CHUNKED_BYTES)
        finally:
            if len(self.body) > MAX_BODY_BYTES or self._fed_bytes > _MAX_CHUNKED_BYTES:
                raise too_large()

    def on_body(self, chunk: bytes) -> None:
        self.body += chunk

    def on_message_complete(self) -> None:
        self._finish()


class LengthReader:
    """A body of a stated length. The body of a refused request is skipped and not kept."""

    def __init__(self, body_bytes: int, is_kept: bool) -> None:
        self.is_whole = False
        self.body = bytearray()
        self._missing_bytes = body_bytes
        self._is_kept = is_kept

    def read(self, data: bytes, at: int) -> int:
        end = min(at + self._missing_bytes, len(data))
        if self._is_kept:
            self.body += data[at:end]
        self._missing_bytes -= end - at
        self.is_whole = not self._missing_bytes
        return end
