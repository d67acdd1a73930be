"""What a hot route may return in place of a future."""

import asyncio
from collections.abc import Callable
from typing import Any


class Reply:
    """The part of `asyncio.Future` that a connection uses.

    A future takes a turn of the event loop for its callbacks. This has one callback, and calls it
    as soon as it has both that and an outcome. So the callback must start no new request.
    """

    def __init__(self) -> None:
        self._is_done = False
        self._result: Any = None
        self._error: BaseException | None = None
        self._callback: Callable[[Reply], object] | None = None

    def done(self) -> bool:
        return self._is_done

    def result(self) -> Any:
        if self._error is not None:
            raise self._error
        return self._result

    def set_result(self, result: object) -> None:
        self._is_done, self._result = True, result
        callback, self._callback = self._callback, None
        if callback is not None:
            try:
                callback(self)
            except Exception as error:  # the rest of its batch must still be answered
                fault = {"message": "A reply's callback failed", "exception": error}
                asyncio.get_running_loop().call_exception_handler(fault)

    def set_exception(self, error: BaseException) -> None:
        self._error, traceback = error, error.__traceback__
        self.set_result(None)
        error.__traceback__ = traceback  # a whole batch may share it, and each raise adds to it

    def cancel(self) -> None:
        self.set_exception(asyncio.CancelledError())

    def add_done_callback(self, callback: "Callable[[Reply], object]") -> None:
        self._callback = callback
        if self._is_done:
            self.set_result(self._result)
