"""The libraries that only offline work needs, and what an install without them says."""

from collections.abc import Iterator
from contextlib import contextmanager

# pins/serving.txt leaves these out, with all that only they need.
OFFLINE_LIBRARIES = ("matplotlib", "polars", "scipy", "threadpoolctl")


class MissingLibraryError(ModuleNotFoundError):
    """Offline work was asked of an install that is made for serving."""


@contextmanager
def needing_offline_libraries(work: str) -> Iterator[None]:
    try:
        yield
    except ModuleNotFoundError as error:
        if error.name not in OFFLINE_LIBRARIES:
            raise
        raise MissingLibraryError(
            f"{work} needs {error.name}, which is not installed: a serving install leaves out the "
            "libraries for offline work. Use the full image (`docker build .` with no --target), "
            f"or add them with `pip install {' '.join(OFFLINE_LIBRARIES)}`.",
            name=error.name,
        ) from None
