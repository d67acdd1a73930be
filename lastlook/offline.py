"""The door to offline work, and what an install without its libraries says there."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import TYPE_CHECKING

# pins/serving.txt leaves these out, with all that only they need.
OFFLINE_LIBRARIES = (
    "fsspec",
    "joblib",
    "matplotlib",
    "polars",
    "psutil",
    "scipy",
    "threadpoolctl",
    "tomlkit",
)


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


if TYPE_CHECKING:
    from lastlook_precompute import *  # noqa: F403
else:

    def __getattr__(name: str) -> object:
        if name.startswith("_"):  # the import system probes for names such as __path__
            raise AttributeError(name)
        with needing_offline_libraries(f"lastlook.{name}"):
            return getattr(import_module("lastlook_precompute"), name)
