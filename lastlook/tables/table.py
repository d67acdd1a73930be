"""A solved model: offsets, tolerances and hedge rates on a grid."""

import io
import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray
from pydantic_core import to_json

from lastlook.config.model import Config
from lastlook.config.portfolio import PortfolioConfig
from lastlook.config.protocols import PROTOCOLS
from lastlook.errors import TableError
from lastlook.exposure import SharedRisk
from lastlook.tables import archive
from lastlook.text.files import StrPath, atomic_write
from lastlook.text.tabular import html_table

Floats = NDArray[np.float64]

BID, ASK = 0, 1
MAX_OFFSET_BP = 5_000  # half the mid, so that no price nears zero
_HEDGE = "hedge_millions_per_minute"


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
    requests_per_day: float | None = None
    volume_per_day: float | None = None
    typical_inventory: float | None = None
    inventory_half_life_s: float | None = None
    hedge_band: float | None = None
    hedged_share: float | None = None
    tiers: "dict[str, Summary] | None" = None
    markout_cost: float | None = None

    @property
    def by_tier(self) -> Mapping[str | None, "Summary"]:
        """Each tier's figures, by name. A desk without tiers has one tier, named None."""
        return dict(self.tiers.items()) if self.tiers else {None: self}

    def _repr_html_(self, title: str = "Summary") -> str:
        columns = {"desk" if self.tiers else "": self, **(self.tiers or {})}
        keys = (key for key in self.__struct_fields__ if key != "tiers")
        rows = [[key, *(getattr(each, key) for each in columns.values())] for key in keys]
        stated = [row for row in rows if any(value is not None for value in row[1:])]
        return html_table(title, [["", *columns], *stated])


class Cells(NamedTuple):
    """The arrays that each tier has of its own."""

    score: Floats
    offset_bp: Floats
    tolerance_bp: Floats


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """Offsets and tolerances in bp, indexed by (size, side, inventory, score, volatility).

    Lookup is linear between nodes. A cell that is not `quoted` repeats its nearest quoted
    neighbour, so that interpolation beside it needs no special case. A firm quote's tolerance is
    infinite. The arrays are in Fortran order, which keeps one state's ladder together in memory.

    `by_tier` gives each tier as a table of its own. On a desk with tiers, `score`, `offset_bp` and
    `tolerance_bp` are only a view of the first tier's.

        table = lastlook.solve("examples/EURUSD.toml")
        table.save("tables/EURUSD.npz")
        lastlook.Table.load("tables/EURUSD.npz").summary.spread_bp
    """

    config: Config
    method: str
    summaries: tuple[Summary, ...]  # one for each volatility, rising
    inventory: Floats
    score: Floats
    offset_bp: Floats
    tolerance_bp: Floats
    hedge_millions_per_minute: Floats | None = None  # by (inventory, volatility); positive buys
    later_tiers: tuple[Cells, ...] = ()
    shared_risk: SharedRisk | None = None  # for a pair of a portfolio

    def __post_init__(self) -> None:
        for name in ("inventory", *Cells._fields, _HEDGE):
            if (values := getattr(self, name)) is not None:
                array = np.asfortranarray(values, dtype=np.float64)
                object.__setattr__(self, name, _read_only(array))
        if fault := self._fault():
            raise TableError(f"the table of {self.config.name} cannot be served: {fault}")
        _ = self.tiers  # building the tiers' tables checks their arrays too

    def __repr__(self) -> str:
        return f"<Table {self.config.name} {self.version}>"

    def _repr_html_(self) -> str:
        return self.summary._repr_html_(f"Table {self.config.name} {self.version}")

    @cached_property
    def tiers(self) -> dict[str, "Table"]:
        """By name, in the config's order. Empty for a model without tiers."""
        cells = (Cells(self.score, self.offset_bp, self.tolerance_bp), *self.later_tiers)
        return {
            name: Table(
                config,
                self.method,
                tuple(summary.by_tier[name] for summary in self.summaries),
                self.inventory,
                *own,
                self.hedge_millions_per_minute,
                shared_risk=self.shared_risk,
            )
            for (name, config), own in zip((self.config.tiers or {}).items(), cells, strict=False)
        }

    @property
    def by_tier(self) -> Mapping[str | None, "Table"]:
        """Each tier's table, by name. A desk without tiers has one tier, named None."""
        return dict(self.tiers.items()) if self.tiers else {None: self}

    @cached_property
    def size(self) -> Floats:
        return _read_only(np.array(self.config.ladder.sizes))

    @cached_property
    def volatility_bp(self) -> Floats:
        return _read_only(np.array([summary.volatility_bp for summary in self.summaries]))

    @cached_property
    def quoted(self) -> NDArray[np.bool_]:
        return _read_only(quoted_cells(self.config, self.inventory))

    @property
    def summary(self) -> Summary:
        """The headline figures at the config's own volatility."""
        return next(s for s in self.summaries if s.volatility_bp == self.config.volatility_bp)

    @cached_property
    def version(self) -> str:
        """A hash of the content."""
        return archive.checksum(self._arrays())[:16]

    @property
    def file_name(self) -> str:
        return table_file_name(self.config)

    def save(self, path: StrPath) -> None:
        """Write the table to `path`, whole or not at all."""
        with atomic_write(path) as file:
            archive.write(file, self._arrays())

    def to_bytes(self) -> bytes:
        buffer = io.BytesIO()
        archive.write(buffer, self._arrays())
        return buffer.getvalue()

    @staticmethod
    def load(path: StrPath) -> "Table":
        """Read a table file and check it in full."""
        with archive.reading(path) as (arrays, checksum):
            return Table.from_arrays(arrays, checksum)

    @staticmethod
    def from_bytes(content: bytes, source: str) -> "Table":
        with archive.reading(source, content) as (arrays, checksum):
            return Table.from_arrays(arrays, checksum)

    @staticmethod
    def from_arrays(arrays: archive.Arrays, checksum: str) -> "Table":
        if archive.is_portfolio(arrays):
            raise TableError(
                "holds a portfolio, and one pair's table is needed here. "
                "In Python, `lastlook.Portfolio.load` reads it."
            )
        config = Config.model_validate_json(str(arrays["config"]))

        def with_volatility(array: Floats, axes: int) -> Floats:
            return array.reshape((*array.shape[:axes], -1), order="F")

        first, *later = (
            Cells(arrays[score], *(with_volatility(arrays[name], 4) for name in controls))
            for score, *controls in map(_cell_names, range(len(config.by_tier)))
        )
        risk = arrays.get("shared_risk")
        table = Table(
            config,
            str(arrays["method"]),
            msgspec.json.decode(str(arrays["summaries"]), type=tuple[Summary, ...]),
            arrays["inventory"],
            *first,
            with_volatility(arrays[_HEDGE], 1) if _HEDGE in arrays else None,
            tuple(later),
            None if risk is None else msgspec.json.decode(str(risk), type=SharedRisk),
        )
        # Fill the cached properties from the file. A later release might print the same config
        # differently, and saving the table again must not change the version that a journal names.
        vars(table).update(version=checksum[:16], _texts={key: arrays[key] for key in table._texts})
        return table

    @cached_property
    def _texts(self) -> dict[str, Any]:
        texts = {
            "config": to_json(self.config.as_keys()),
            "summaries": msgspec.json.encode(self.summaries),
        }
        if self.shared_risk:
            texts["shared_risk"] = msgspec.json.encode(self.shared_risk)
        return {name: np.array(text.decode()) for name, text in texts.items()}

    def _arrays(self) -> archive.Arrays:
        volatilities = slice(None) if self.config.volatility_range_bp else 0
        arrays = {
            "format_version": np.array(self._format_version),
            "method": np.array(self.method),
            **self._texts,
            "size": self.size,
            "inventory": self.inventory,
            "volatility_bp": self.volatility_bp,
            "quoted": self.quoted,
        }
        for place, tier in enumerate(self.by_tier.values()):
            own = (
                tier.score,
                tier.offset_bp[..., volatilities],
                tier.tolerance_bp[..., volatilities],
            )
            arrays.update(zip(_cell_names(place), own, strict=True))
        if self.hedge_millions_per_minute is not None:
            arrays[_HEDGE] = self.hedge_millions_per_minute[:, volatilities]
        return arrays

    @property
    def _format_version(self) -> int:
        """The oldest that can hold this table, so that a server not yet upgraded may read it."""
        return max(self.config.table_format, 1 if self.is_even else 2, 3 if self.shared_risk else 1)

    @property
    def is_even(self) -> bool:
        """Whether the inventory axis holds every multiple of the config's step."""
        return (
            self.config.has_even_axis and self.inventory.size == 2 * self.config.inventory_steps + 1
        )

    def _fault(self) -> str | None:
        config, score, volatility = self.config, self.score, self.volatility_bp
        inventory, hedge = self.inventory, self.hedge_millions_per_minute
        end = inventory_at(config, config.inventory_steps)
        if (
            inventory.ndim != 1
            or inventory[[0, -1]].tolist() != [-end, end]
            or not (np.diff(inventory) > 0).all()
        ):
            return "its inventories do not fit its config"
        shape = (*self.quoted.shape, score.size, volatility.size)
        if not self.offset_bp.shape == self.tolerance_bp.shape == shape:
            return "its arrays do not fit its config"
        named = all([*each.by_tier] == [*config.by_tier] for each in self.summaries)
        if not named or len(self.later_tiers) != len(config.by_tier) - 1:
            return "its tiers do not fit its config"
        if (None if hedge is None else hedge.shape) != (config.hedging and (shape[2], shape[4])):
            return "its hedge rates do not fit its config"
        if hedge is not None and not (
            np.isfinite(hedge).all() and (hedge.T * inventory <= 0).all()
        ):
            return "a hedge adds to a position, or is not a number"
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


def table_file_name(config: Config | PortfolioConfig) -> str:
    """NAME.npz, less whatever would hide the file or put it in another folder."""
    name = config.name.replace("/", "_").replace("\\", "_").lstrip(".") + ".npz"
    return os.fsdecode(name.encode())  # UTF-8 on disk, even in a locale that cannot spell the name


def inventory_at(config: Config, steps: NDArray[np.int64] | int) -> Floats:
    """Whole numbers of the config's step, in millions."""
    return np.round(np.asarray(steps, dtype=np.float64) * config.inventory_step, 6)


def quoted_cells(config: Config, inventory: Floats) -> NDArray[np.bool_]:
    """Whether a trade stays within the limit, by (size, side, inventory)."""
    moves = np.multiply.outer(config.size_steps, (1, -1))
    after = moves[..., None] + np.rint(inventory / config.inventory_step)
    return np.asarray(np.abs(after) <= config.inventory_steps)


def _cell_names(place: int) -> list[str]:
    return [f"{name}_{place + 1}" if place else name for name in Cells._fields]


def _read_only(array: NDArray[Any]) -> NDArray[Any]:
    array.flags.writeable = False
    return array
