"""A solved model: offsets and tolerances on a grid, and the file that holds them."""

import hashlib
import io
import zipfile
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, BinaryIO

import msgspec
import numpy as np
from numpy.typing import NDArray

from lastlook.config import PROTOCOLS, Config
from lastlook.errors import TableError
from lastlook.files import StrPath, atomic_write

Floats = NDArray[np.float64]

FORMAT_VERSION = 1
BID, ASK = 0, 1
MAX_TABLE_BYTES = 1_000_000_000
MAX_OFFSET_BP = 5_000  # half the mid, so that no price nears zero


class Summary(msgspec.Struct, frozen=True):
    """Headline figures at one volatility. docs/config.md defines each."""

    volatility_bp: float
    spread_bp: float
    tolerance_bp: float | None
    reject_probability: float
    stationary_score: float
    value: float
    reject_rate: float
    shadow_price: float = 0.0
    cap_cost: float = 0.0
    guard_cost: float | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """Offsets and tolerances in bp, indexed by (size, side, inventory, score, volatility).

    Lookup is linear between nodes. A cell that is not `quoted` repeats its nearest quoted
    neighbour, so that interpolation beside it needs no special case. A firm quote's tolerance is
    infinite. The arrays are in Fortran order, which keeps one state's ladder together in memory.
    """

    config: Config
    method: str
    summaries: tuple[Summary, ...]  # one for each volatility, rising
    score: Floats
    offset_bp: Floats
    tolerance_bp: Floats

    def __post_init__(self) -> None:
        for name in ("score", "offset_bp", "tolerance_bp"):
            array = np.asfortranarray(getattr(self, name), dtype=np.float64)
            object.__setattr__(self, name, _read_only(array))
        if fault := self._fault():
            raise TableError(f"the table of {self.config.name} cannot be served: {fault}")

    def __repr__(self) -> str:
        return f"<Table {self.config.name} {self.version}>"

    @cached_property
    def inventory(self) -> Floats:
        return _read_only(inventory_grid(self.config))

    @cached_property
    def volatility_bp(self) -> Floats:
        return _read_only(np.array([summary.volatility_bp for summary in self.summaries]))

    @cached_property
    def quoted(self) -> NDArray[np.bool_]:
        return _read_only(quoted_cells(self.config))

    @property
    def summary(self) -> Summary:
        """The headline figures at the config's own volatility."""
        return next(s for s in self.summaries if s.volatility_bp == self.config.volatility_bp)

    @cached_property
    def version(self) -> str:
        """A hash of the content."""
        return _checksum(self._arrays())[:16]

    @property
    def file_name(self) -> str:
        return table_file_name(self.config)

    def save(self, path: StrPath) -> None:
        """Write the table to `path`, whole or not at all."""
        with atomic_write(path) as file:
            self._write(file)

    def to_bytes(self) -> bytes:
        buffer = io.BytesIO()
        self._write(buffer)
        return buffer.getvalue()

    @staticmethod
    def load(path: StrPath) -> "Table":
        """Read a table file and check it in full."""
        if Path(path).suffix == ".toml":
            raise TableError(f"{path}: is a config, not a table. Run `lastlook solve` on it first.")
        try:
            with Path(path).open("rb") as file:
                return _read(file, str(path))
        except OSError as error:
            raise TableError(
                f"{path}: {error.strerror}. Name a file that `lastlook solve` wrote."
            ) from None

    @staticmethod
    def from_bytes(content: bytes, source: str) -> "Table":
        return _read(io.BytesIO(content), source)

    @cached_property
    def _texts(self) -> dict[str, Any]:
        return {
            "config": np.array(self.config.model_dump_json(exclude_defaults=True)),
            "summaries": np.array(msgspec.json.encode(self.summaries).decode()),
        }

    def _arrays(self) -> dict[str, Any]:
        volatilities = slice(None) if self.config.volatility_range_bp else 0
        return {
            "format_version": np.array(FORMAT_VERSION),
            "method": np.array(self.method),
            **self._texts,
            "size": np.array(self.config.ladder.sizes),
            "inventory": self.inventory,
            "score": self.score,
            "volatility_bp": self.volatility_bp,
            "quoted": self.quoted,
            "offset_bp": self.offset_bp[..., volatilities],
            "tolerance_bp": self.tolerance_bp[..., volatilities],
        }

    def _write(self, file: BinaryIO) -> None:
        arrays = self._arrays()
        np.savez(file, **arrays, checksum=np.array(_checksum(arrays)))

    def _fault(self) -> str | None:
        config, score, volatility = self.config, self.score, self.volatility_bp
        shape = (*self.quoted.shape, score.size, volatility.size)
        if not self.offset_bp.shape == self.tolerance_bp.shape == shape:
            return "its arrays do not fit its config"
        if score.ndim != 1 or score[0] != 0 or score[-1] != 1 or not (np.diff(score) > 0).all():
            return "its scores do not rise from 0 to 1"
        bounds = config.volatility_range_bp or (config.volatility_bp,) * 2
        spans = (volatility[0], volatility[-1]) == bounds and config.volatility_bp in volatility
        if not (spans and (np.diff(volatility) > 0).all()):
            return "its volatilities do not fit its config"
        # Each test is written so that NaN fails it.
        if not -MAX_OFFSET_BP < self.offset_bp.min() <= self.offset_bp.max() < MAX_OFFSET_BP:
            return f"an offset is not within {MAX_OFFSET_BP} bp. Check the config's units."
        if not self.tolerance_bp.min() >= 0:
            return "a tolerance is negative or not a number"
        if PROTOCOLS[config.protocol].rejects and not self.tolerance_bp.max() < 1e9:
            return "a tolerance is too large to be real. Check the config's units."
        return None


def table_file_name(config: Config) -> str:
    """NAME.npz, less whatever would hide the file or put it in another folder."""
    return config.name.replace("/", "_").replace("\\", "_").lstrip(".") + ".npz"


def inventory_grid(config: Config) -> Floats:
    """Every inventory in millions that whole trades can reach within the limit."""
    steps = config.inventory_steps
    return np.round(np.arange(-steps, steps + 1, dtype=np.float64) * config.inventory_step, 6)


def quoted_cells(config: Config) -> NDArray[np.bool_]:
    """Whether a trade stays within the limit, by (size, side, inventory)."""
    steps = config.inventory_steps
    moves = np.multiply.outer(config.size_steps, (1, -1))
    return np.asarray(np.abs(moves[..., None] + np.arange(-steps, steps + 1)) <= steps)


def _read_only(array: NDArray[Any]) -> NDArray[Any]:
    array.flags.writeable = False
    return array


def _checksum(arrays: dict[str, Any]) -> str:
    digest = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        digest.update(f"{name} {array.dtype.str} {array.shape}".encode())
        digest.update(array.ravel(order="F").view(np.uint8))
    return digest.hexdigest()


def _read(file: BinaryIO, source: str) -> Table:
    try:
        arrays = _unpack(file)
        if (found := int(arrays["format_version"])) > FORMAT_VERSION:
            raise TableError(
                f"has table format {found}, newer than the format {FORMAT_VERSION} that this "
                "release reads. Upgrade lastlook, or solve the model again with this release."
            )
        if str(arrays.pop("checksum")) != (checksum := _checksum(arrays)):
            raise TableError("was altered: its checksum does not match. Copy or solve it again.")
        shape = (*arrays["offset_bp"].shape[:4], -1)
        table = Table(
            Config.model_validate_json(str(arrays["config"])),
            str(arrays["method"]),
            msgspec.json.decode(str(arrays["summaries"]), type=tuple[Summary, ...]),
            arrays["score"],
            arrays["offset_bp"].reshape(shape, order="F"),
            arrays["tolerance_bp"].reshape(shape, order="F"),
        )
    except TableError as error:
        raise TableError(f"{source}: {error}") from None
    except Exception as error:  # zipfile, zlib and NumPy raise a dozen kinds on damaged bytes
        raise TableError(
            f"{source}: is truncated, damaged or not a lastlook table. Copy or solve it again."
        ) from error
    # Fill the cached properties. With its texts as written, a table that a later release saves
    # again keeps the version by which a journal knows it.
    texts = {name: arrays[name] for name in ("config", "summaries")}
    vars(table).update(version=checksum[:16], _texts=texts)
    return table


def _unpack(file: BinaryIO) -> dict[str, Any]:
    with zipfile.ZipFile(file) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_TABLE_BYTES:
            raise TableError("is over the limit of 1 GB. Solve it on a smaller grid.")
        arrays = {}
        for name in archive.namelist():
            with archive.open(name) as member:
                arrays[name.removesuffix(".npy")] = np.lib.format.read_array(member)
        return arrays
