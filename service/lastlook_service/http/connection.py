"""One client's connection. It answers each request before it reads the next.

So answers keep their order, a fault ends the connection only after all that came before it, and a
client that sends faster than it reads is made to wait.
"""

import asyncio
from enum import Enum, auto
from functools import partial
from time import perf_counter
from typing import Any, cast

from msgspec import Raw, json

from lastlook_service.http.cold import pass_to_fastapi
from lastlook_service.http.connections import REQUEST_TIMEOUT_S, Connections
from lastlook_service.http.framing import (
    CHUNKED,
    MAX_BODY_BYTES,
    ChunkReader,
    HeadReader,
    LengthReader,
    malformed,
)
from lastlook_service.http.front import OTHER, Call, Endpoint, Front
from lastlook_service.http.parsing import parse_leniently
from lastlook_service.http.plain_head import read_plain_head
from lastlook_service.http.problems import Headers, ProblemError
from lastlook_service.http.reply import Reply
from lastlook_service.http.timings import Timings
from lastlook_service.http.waiting import end_wait

TURN_S = 0.001  # how long one client's pipelined requests may keep the others waiting
MAX_UNREAD_BYTES = 64 * 1024  # past this, the socket is not read until the requests are answered

_CR, _LF = b"\r\n"
_encode = json.Encoder().encode


class State(Enum):
    """A request that arrives whole and is answered at once never takes its connection from IDLE."""

    IDLE = auto()  # between requests
    READING = auto()  # part of a request has come, and `_reader` takes the rest
    ANSWERING = auto()  # `_task` is working on the answer
    CLOSING = auto()  # nothing more is answered
    CLOSED = auto()


IDLE, READING, ANSWERING, CLOSING, CLOSED = State


class Connection:
    """An `asyncio.Protocol`. It cannot inherit from that class, since Cython makes it a C type."""

    _reader: HeadReader | ChunkReader | LengthReader
    _task: "asyncio.Future[Any] | Reply"
    _awaited: Call  # the request that `_task` answers

    def __init__(self, front: Front, connections: Connections) -> None:
        self.state = IDLE
        self.asked_at = 0.0
        self._front, self._admit = front, front.admit
        self._connections, self._json_heads = connections, connections.json_heads
        self._call: Call | None = None  # the request whose body is being read
        # The state of the socket's two directions, which can change at any point in a request:
        self._unread, self._at = b"", 0  # bytes that must wait for their turn, from `_at` on
        self._has_eof = False  # the client will send no more
        self._drained: asyncio.Event | None = None  # while the client is behind with its reading

    # Called by the event loop.

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._write = self._transport.write
        self._connections.add(self)

    def connection_lost(self, exc: Exception | None) -> None:
        if self.state is ANSWERING:
            end_wait(self._task)  # a trade is still stored and counted, so nothing is cancelled
        else:
            self._connections.remove(self)
        self._enter(CLOSED)
        self._write = lambda data: None  # a closed transport would raise
        self._unread = b""
        self.resume_writing()

    def data_received(self, data: bytes) -> None:
        if self._is_over():
            return
        if self._unread or self._is_held():
            self._keep_unread(self._unread[self._at :] + data, 0)
        else:
            self._read(data, 0)

    def eof_received(self) -> bool:
        """A client that has shut its own side still gets its answers, but no call waits for it."""
        self._has_eof = True
        self._end_wait()
        self._read_on()
        return not self._is_over()

    def pause_writing(self) -> None:
        self._drained = asyncio.Event()

    def resume_writing(self) -> None:
        if self._drained is not None:
            self._drained.set()
            self._drained = None
            asyncio.get_running_loop().call_soon(self._read_on)

    # Called by `Connections`.

    def is_answering(self) -> bool:
        return self.state is ANSWERING

    def stop(self, close_if_idle: bool) -> None:
        self._end_wait()
        if self.state is CLOSING and close_if_idle:
            self._transport.close()
        elif self.state is IDLE and close_if_idle and not self._unread:
            self._enter(CLOSING)
            self._transport.close()

    def give_up(self) -> None:
        if self.state is ANSWERING:
            self._task.cancel()
        elif not self._is_over():
            self._break_off(asyncio.CancelledError())

    def expire(self) -> None:
        if self._transport.get_write_buffer_size():  # the delay may be ours
            self._connections.set_deadline(self)
        elif self.state is CLOSING:
            self._transport.close()
        else:
            detail = f"The request was not whole within {REQUEST_TIMEOUT_S} s. Send it again"
            self._break_off(ProblemError(408, detail))

    def abort(self) -> None:
        self._transport.abort()

    # The state.

    def _enter(self, state: State) -> None:
        """Only the states that wait for the client have a deadline."""
        if state is READING or state is CLOSING:
            self._connections.set_deadline(self)
        elif self.state is READING or self.state is CLOSING:
            self._connections.clear_deadline(self)
        if state is not READING:
            self._call = self._reader = None  # type: ignore[assignment]  # frees a large body
        self.state = state

    def _is_over(self) -> bool:
        return self.state is CLOSING or self.state is CLOSED

    def _is_held(self) -> bool:
        return self.state is ANSWERING or self._drained is not None

    def _end_wait(self) -> None:
        if self.state is ANSWERING:
            end_wait(self._task)

    # Reading.

    def _keep_unread(self, data: bytes, at: int) -> None:
        self._unread, self._at = data, at
        if len(data) - at > MAX_UNREAD_BYTES:
            self._transport.pause_reading()
            self._end_wait()  # while reading is paused, we could not see the client disconnect

    def _read_on(self) -> None:
        """Return to the unread bytes, and then to the socket, unless the connection is held."""
        if self._unread and not self._is_held():
            data, self._unread = self._unread, b""
            self._read(data, self._at)
        if self._is_over():
            return
        if not self._has_eof:
            if len(self._unread) - self._at <= MAX_UNREAD_BYTES:
                self._transport.resume_reading()
        elif not (self._unread or self._is_held()):
            if self.state is READING:
                self._break_off(malformed("it ended early"))
            else:
                self._close()

    def _read(self, data: bytes, at: int) -> None:
        turn_ends = 0.0
        while True:
            try:
                at = self._read_part(data, at)
            except ProblemError as error:
                return self._break_off(error)
            if at == len(data) or self._is_over():
                return None
            if self._is_held():
                return self._keep_unread(data, at)
            turn_ends = turn_ends or perf_counter() + TURN_S
            if perf_counter() > turn_ends:
                asyncio.get_running_loop().call_soon(self._read_on)
                return self._keep_unread(data, at)

    def _read_part(self, data: bytes, at: int) -> int:
        """Read as far as the end of one head or body, act on it, and return where that was."""
        if self.state is IDLE:
            if data[at] == _CR or data[at] == _LF:  # some clients end a body with a new line
                return at + 1
            if (head := read_plain_head(data, at)) is not None:
                return self._begin(self._admit(head), data, at + head.head_bytes)
            self._reader = HeadReader()
            self._enter(READING)
        reader, call = self._reader, self._call
        at = reader.read(data, at)
        if reader.is_whole:
            self._enter(IDLE)
            if isinstance(reader, HeadReader):
                return self._begin(self._admit(reader.head), data, at)
            if call is not None and call.refusal is None:
                self._answer_late_body(self._admit(call.head), bytes(reader.body))
        return at

    def _begin(self, call: Call, data: bytes, at: int) -> int:
        """Answer if the head is refused or the body is here. Otherwise, get ready to read it."""
        head = call.head
        body_bytes = head.body_bytes
        if call.refusal is not None:
            # The connection can go on only if the body is sure to come, and is short.
            if head.awaits_continue or not 0 <= body_bytes <= MAX_BODY_BYTES:
                head.keeps_alive = False
            self._refuse(call, call.refusal, perf_counter())
        elif 0 <= body_bytes <= len(data) - at:
            self._answer(call, data[at : at + body_bytes])
            return at + body_bytes
        elif head.awaits_continue:
            self._write(b"HTTP/1.1 100 Continue\r\n\r\n")
        if body_bytes and not self._is_over():
            self._call, is_kept = call, call.refusal is None
            is_chunked = body_bytes == CHUNKED
            self._reader = ChunkReader() if is_chunked else LengthReader(body_bytes, is_kept)
            self._enter(READING)
        return at

    # Answering.

    def _answer(self, call: Call, body: bytes) -> None:
        self.asked_at = perf_counter()
        endpoint = call.endpoint
        if endpoint is None:
            start = partial(self._answer_head, call)
            answering = pass_to_fastapi(self._front, call.head, body, start, self._write_and_drain)
            return self._await(call, asyncio.create_task(answering))
        try:
            try:
                request = endpoint.decode(body)
            except (ValueError, RecursionError):
                request = parse_leniently(body, endpoint.route.request_type)
            answer = endpoint.handler(request, *call.arguments)
            if endpoint.finish is not None:
                return self._await(call, answer)
            content = answer if type(answer) is Raw else _encode(answer)
        except Exception as error:
            return self._refuse(call, error, self.asked_at)
        return self._succeed(call, endpoint, content)

    def _answer_late_body(self, call: Call, body: bytes) -> None:
        if call.refusal is None:
            self._answer(call, body)
        else:
            self._refuse(call, call.refusal, perf_counter())

    def _await(self, call: Call, task: Any) -> None:
        self._enter(ANSWERING)
        self._task, self._awaited = task, call
        if self._has_eof or self._connections.is_stopping:
            end_wait(task)
        task.add_done_callback(self._finish)

    def _finish(self, task: Any) -> None:
        call = self._awaited
        self._task = self._awaited = None  # type: ignore[assignment]  # frees a large answer
        if self.state is CLOSED:
            self._connections.remove(self)
        else:
            self._enter(IDLE)
        endpoint = call.endpoint
        if endpoint is not None and endpoint.finish is not None:
            try:
                content = _encode(endpoint.finish(task, *call.arguments))
                # A write is stored by now, so its caller must hear of it whatever has changed.
                if not endpoint.writes and (refusal := self._admit(call.head).refusal):
                    raise refusal
            except (Exception, asyncio.CancelledError) as error:
                self._refuse(call, error, self.asked_at)
            else:
                self._succeed(call, endpoint, content)
        elif task.cancelled() or not task.result() or not call.head.keeps_alive:
            self._close()
        if self._unread or self._has_eof:
            # In a later turn: a `Reply` calls this from inside a batch, where no request may start.
            asyncio.get_running_loop().call_soon(self._read_on)

    def _succeed(self, call: Call, endpoint: Endpoint, content: bytes | Raw) -> None:
        seconds = perf_counter() - self.asked_at
        if call.head.keeps_alive and not self._connections.is_stopping:
            head = self._json_heads.get(len(content)) or self._connections.json_head(len(content))
            self._write(head + content)
        else:
            self._send(call, 200, [(b"content-type", b"application/json")], bytes(content))
        endpoint.observe(seconds)  # last, while the answer is on its way

    def _refuse(self, call: Call | None, error: BaseException, started: float) -> None:
        label = call.endpoint.label if call and call.endpoint else OTHER
        refusal = ProblemError.of_any(error, label)
        status = refusal.problem.status
        Timings(self._front.counters, label, status).observe(perf_counter() - started)
        self._send(call, status, refusal.raw_headers(), _encode(refusal.problem))

    def _break_off(self, error: BaseException) -> None:
        """Refuse a request that cannot be read whole, and close: the next one's start is lost."""
        call = self._call
        if call is not None:
            call.head.keeps_alive = False
        if call is not None and call.refusal is not None:  # it has had its answer
            self._close()
        else:
            self._refuse(call, error, perf_counter())

    def _send(self, call: Call | None, status: int, headers: Headers, content: bytes) -> None:
        headers = [*headers, (b"content-length", b"%d" % len(content))]
        head = self._answer_head(call, status, headers)
        self._write(head if call and call.head.method == "HEAD" else head + content)
        if not (call and call.head.keeps_alive):
            self._close()

    def _answer_head(self, call: Call | None, status: int, headers: Headers) -> bytes:
        if call and (self._connections.is_stopping or b"content-length" not in dict(headers)):
            call.head.keeps_alive = False
        closing = [] if call and call.head.keeps_alive else [(b"connection", b"close")]
        return self._connections.answer_head(status, [*headers, *closing])

    async def _write_and_drain(self, content: bytes) -> None:
        self._write(content)
        if self._drained is not None:
            await self._drained.wait()

    def _close(self) -> None:
        """Shut our side, and discard what comes until the client shuts its own.

        Closing a socket with unread bytes resets it, and the client may then lose its answer.
        """
        if self._is_over():
            return
        self._enter(CLOSING)
        self._unread = b""
        if self._has_eof or self._transport.is_closing():
            self._transport.close()
        else:
            self._transport.write_eof()
            self._transport.resume_reading()
