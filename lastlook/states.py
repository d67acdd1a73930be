"""The arguments of `Policy.quote_many`, as arrays of one length."""

from collections.abc import Callable, Mapping

import numpy as np

from lastlook.errors import RequestError
from lastlook.table import Floats


def broadcast(given: Mapping[str, object], number: Callable[[str, object], float]) -> list[Floats]:
    """Read-only views, or copies where they must be. `number` checks what is not plainly one."""
    arrays = {field: _floats(field, values, number) for field, values in given.items()}
    first, count = next(((f, a.size) for f, a in arrays.items() if a.size != 1), ("", 1))
    for field, array in arrays.items():
        if array.size not in (1, count):
            raise RequestError(
                field,
                f"has {array.size} values, and {first} has {count}. Give one, or one a state",
            )
    return [np.broadcast_to(array, count) for array in arrays.values()]


def at_index(error: RequestError, index: int) -> RequestError:
    return RequestError(error.field, f"at index {index}: {error.problem}")


def _floats(field: str, values: object, number: Callable[[str, object], float]) -> Floats:
    if np.ma.isMaskedArray(values):
        values = np.ma.filled(np.ma.asarray(values, dtype=object), np.nan)
    # NumPy would read a True in a list of floats as 1.0.
    is_mixed = isinstance(values, list | tuple) and not {*map(type, values)} <= {float, int}
    array = np.atleast_1d(np.asarray(values, dtype=object if is_mixed else None))
    if array.ndim != 1:
        raise RequestError(field, f"must be a number or a 1-D array, not of shape {array.shape}")
    if array.dtype.kind in "fiu":
        return np.require(array, np.float64, "A")
    if array.dtype.kind in "mM":
        raise RequestError(field, "must hold numbers, not times")
    numbers = np.empty(array.size)
    for index, value in enumerate(array.tolist()):
        try:
            numbers[index] = number(field, value)
        except RequestError as error:
            raise at_index(error, index) from None
    return numbers
