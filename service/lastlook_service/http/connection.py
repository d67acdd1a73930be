"""One client's connection. It answers each request before it reads the next.

So answers keep their order, a fault ends the connection only after all that came before it, and a
client that sends faster than it reads is made to wait.
"""

import asyncio
from functools import partial
from time import perf_counter
from typing import Any, cast

import msgspec

from lastlook_service.http.cold import pass_on
from lastlook_service.http.connections import PATIENCE_S, Connections
from lastlook_service.http.framing import (
    BLANK_LINE,
    CHUNKED,
    MAX_BODY_BYTES,
    ChunkReader,
    HeadReader,
    LengthReader,
    malformed,
)
from lastlook_service.http.front import OTHER, Call, Endpoint, Front
from lastlook_service.http.parsing import parse_leniently
from lastlook_service.http.problems import Headers, ProblemError
from lastlook_service.http.timings import Timings

TURN_S = 0.001  # how long one client's pipelined requests may keep the others waiting

_CR, _LF = b"\r\n"
_encode = msgspec.json.Encoder().encode


class Connection:
    """An `asyncio.Protocol`, though not by descent, since Cython makes it a C type."""

    def __init__(self, front: Front, connections: Connections) -> None:
        self.asked_at = 0.0
        self.pending: asyncio.Future[Any] | None = None  # the answer being worked on
        self._front = front
        self._known = front.known
        self._connections = connections
        self._unread, self._at = b"", 0  # what came while the connection was held
        self._reader: HeadReader | ChunkReader | LengthReader | None = None
        self._call: Call | None = None  # whose body is being read
        self._backlog: asyncio.Event | None = None  # while the client is behind with its reading
        self._is_last = False  # the answer to come ends the connection
        self._is_ended = False  # no more is answered
        self._has_eof = self._is_lost = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._write = self._transport.write
        self._connections.add(self)

    def connection_lost(self, exc: Exception | None) -> None:
        self._is_ended = self._is_lost = True
        self._write = lambda data: None  # a closed transport would raise
        self._unread, self._reader = b"", None
        self._connections.clear_deadline(self)
        self.resume_writing()
        if self.pending is None:
            self._connections.remove(self)

    def data_received(self, data: bytes) -> None:
        if self._is_ended:
            return
        if self._unread or self.pending is not None or self._backlog is not None:
            self._unread, self._at = self._unread[self._at :] + data, 0
            self._transport.pause_reading()
        else:
            self._read(data, 0)

    def eof_received(self) -> bool:
        """A client that has shut its own side still gets its answers."""
        self._has_eof = True
        self._go_on()
        return not self._is_ended

    def pause_writing(self) -> None:
        self._backlog = asyncio.Event()

    def resume_writing(self) -> None:
        if self._backlog is not None:
            self._backlog.set()
            self._backlog = None
            asyncio.get_running_loop().call_soon(self._go_on)

    def stop(self) -> None:
        """End after the request in hand, if there is one."""
        self._is_last = True
        if self._is_ended:
            self._transport.close()
        elif self._reader is None and self.pending is None:
            self._end()

    def give_up(self) -> None:
        if self.pending is not None:
            self.pending.cancel()
        elif not self._is_ended:
            self._break_off(asyncio.CancelledError())

    def expire(self) -> None:
        if self._transport.get_write_buffer_size():  # the delay may be ours
            self._connections.set_deadline(self)
        elif self._is_ended:
            self._transport.close()
        else:
            detail = f"The request was not whole within {PATIENCE_S} s. Send it again"
            self._break_off(ProblemError(408, detail))

    def abort(self) -> None:
        self._transport.abort()

    def _go_on(self) -> None:
        """Take up the reading, unless the connection is still held."""
        if self.pending is not None or self._backlog is not None or self._is_ended:
            return
        if self._unread:
            data, self._unread = self._unread, b""
            self._read(data, self._at)
            if self._unread or self.pending is not None or self._is_ended:
                return
        if not self._has_eof:
            self._transport.resume_reading()
        elif self._reader is None:
            self._end()
        else:
            self._break_off(malformed("it ended early"))

    def _read(self, data: bytes, at: int) -> None:
        turn_ends = 0.0
        while True:
            try:
                at = self._read_part(data, at)
            except ProblemError as error:
                return self._break_off(error)
            if at == len(data) or self._is_ended:
                return None
            if self.pending is not None or self._backlog is not None:
                break
            turn_ends = turn_ends or perf_counter() + TURN_S
            if perf_counter() > turn_ends:
                asyncio.get_running_loop().call_soon(self._go_on)
                break
        self._unread, self._at = data, at
        return self._transport.pause_reading()

    def _read_part(self, data: bytes, at: int) -> int:
        """Read some of one request, act on what is whole, and return how far that was."""
        reader, text = self._reader, None
        if reader is None:
            if data[at] == _CR or data[at] == _LF:  # some clients end a body with a new line
                return at + 1
            end = data.find(BLANK_LINE, at) + 4
            text = data[at:end] if end > 3 else None
            if (call := self._known.get(text)) is not None:
                return self._begin(call, data, end)
            reader = HeadReader()
        at = reader.read(data, at)
        if not reader.is_whole:
            self._await_rest(reader)
            return at
        call = self._call
        self._drop_request()
        if isinstance(reader, HeadReader):
            return self._begin(self._front.admit(reader.head, text), data, at)
        if call is not None and call.refusal is None:
            self._answer(call, bytes(reader.body))
        elif self._is_last:
            self._end()
        return at

    def _begin(self, call: Call, data: bytes, at: int) -> int:
        """Answer if the head settles it or the body is here. Or else make ready for the body."""
        body_bytes = call.head.body_bytes
        if call.refusal is not None:
            # Only a body that is sure to come, and soon to end, is worth reading past.
            self._is_last |= call.head.awaits_continue or not 0 <= body_bytes <= MAX_BODY_BYTES
            self._refuse(call, call.refusal, perf_counter())
        elif 0 <= body_bytes <= len(data) - at:
            self._answer(call, data[at : at + body_bytes])
            return at + body_bytes
        elif call.head.awaits_continue:
            self._write(b"HTTP/1.1 100 Continue\r\n\r\n")
        if body_bytes and not self._is_ended:
            self._call, is_kept = call, call.refusal is None
            is_chunked = body_bytes == CHUNKED
            self._await_rest(ChunkReader() if is_chunked else LengthReader(body_bytes, is_kept))
        return at

    def _await_rest(self, reader: HeadReader | ChunkReader | LengthReader) -> None:
        if self._reader is None:
            self._reader = reader
            self._connections.set_deadline(self)

    def _drop_request(self) -> None:
        if self._reader is not None:
            self._reader = self._call = None
            self._connections.clear_deadline(self)

    def _answer(self, call: Call, body: bytes) -> None:
        self.asked_at = perf_counter()
        endpoint = call.endpoint
        if endpoint is None:
            start = partial(self._head, call)
            answering = pass_on(self._front, call.head, body, start, self._write_in_step)
            return self._wait(call, asyncio.create_task(answering))
        try:
            try:
                request = endpoint.decode(body)
            except (ValueError, RecursionError):
                request = parse_leniently(body, endpoint.route.request_type)
            answer = endpoint.handler(request, *call.parameters)
            if endpoint.finish is not None:
                return self._wait(call, answer)
            content = _encode(answer)
        except Exception as error:
            return self._refuse(call, error, self.asked_at)
        return self._succeed(call, endpoint, content)

    def _wait(self, call: Call, answer: "asyncio.Future[Any]") -> None:
        self.pending = answer
        answer.add_done_callback(partial(self._finish, call))

    def _finish(self, call: Call, answer: "asyncio.Future[Any]") -> None:
        self.pending = None
        endpoint = call.endpoint
        if endpoint is not None and endpoint.finish is not None:
            try:
                content = _encode(endpoint.finish(answer, *call.parameters))
            except (Exception, asyncio.CancelledError) as error:
                self._refuse(call, error, self.asked_at)
            else:
                self._succeed(call, endpoint, content)
        elif answer.cancelled() or not answer.result() or self._is_last:
            self._end()
        if self._is_lost:
            self._connections.remove(self)
        self._go_on()

    def _succeed(self, call: Call, endpoint: Endpoint, content: bytes) -> None:
        seconds = perf_counter() - self.asked_at
        if call.head.keeps_alive and not self._is_last:
            self._write(self._connections.json_answer % (len(content), content))
        else:
            self._send(call, 200, [(b"content-type", b"application/json")], content)
        endpoint.observe(seconds)  # last, while the answer is on its way

    def _refuse(self, call: Call | None, error: BaseException, started: float) -> None:
        label = call.endpoint.label if call and call.endpoint else OTHER
        refusal = ProblemError.of_any(error, label)
        status = refusal.problem.status
        Timings(self._front.counters, label, status).observe(perf_counter() - started)
        self._send(call, status, refusal.raw_headers(), _encode(refusal.problem))

    def _break_off(self, error: BaseException) -> None:
        """Nothing after a request that cannot be read whole can be trusted to start another."""
        self._is_last = True
        if self._call and self._call.refusal:  # it has had its answer
            self._end()
        else:
            self._refuse(self._call, error, perf_counter())

    def _send(self, call: Call | None, status: int, headers: Headers, content: bytes) -> None:
        head = self._head(call, status, [*headers, (b"content-length", b"%d" % len(content))])
        self._write(head if call and call.head.method == "HEAD" else head + content)
        if self._is_last:
            self._end()

    def _head(self, call: Call | None, status: int, headers: Headers) -> bytes:
        has_length = b"content-length" in dict(headers)
        self._is_last |= not (call and call.head.keeps_alive and has_length)
        closing = [(b"connection", b"close")] if self._is_last else []
        return self._connections.answer_head(status, [*headers, *closing])

    async def _write_in_step(self, content: bytes) -> None:
        self._write(content)
        if self._backlog is not None:
            await self._backlog.wait()

    def _end(self) -> None:
        """Closing on unread bytes resets the connection, and the client may lose its answer.

        So we shut our side, and discard what comes until the client shuts its own.
        """
        if self._is_ended or self._transport.is_closing():
            self._is_ended = True
            return
        is_quiet = self._connections.is_stopping and self._reader is None and not self._unread
        self._is_ended, self._unread = True, b""
        self._drop_request()
        if self._has_eof or is_quiet:
            self._transport.close()
        else:
            self._transport.write_eof()
            self._transport.resume_reading()
            self._connections.set_deadline(self)
