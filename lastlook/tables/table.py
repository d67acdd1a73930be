"""A solved model: offsets, tolerances and hedge rates on a grid."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import msgspec
import numpy as np
from numpy.typing import ArrayLike, NDArray

from lastlook.config.model import Config
from lastlook.config.protocols import PROTOCOLS
from lastlook.errors import TableError
from lastlook.exposure import SharedRisk
from lastlook.tables import archive, derived
from lastlook.tables.summary import Summary
from lastlook.text.files import StrPath

Floats = NDArray[np.float64]

BID, ASK = 0, 1
MAX_OFFSET_BP = 5_000  # half the mid, so that no price nears zero
_HEDGE = "hedge_millions_per_minute"


class Cells(NamedTuple):
    """The arrays that each tier has of its own."""

    score: Floats
    offset_bp: Floats
    tolerance_bp: Floats


@dataclass(frozen=True, eq=False, repr=False)
class Table(archive.PairGroup):
    """Offsets and tolerances in bp, indexed by (size, side, inventory, score, volatility).

    Lookup is linear between nodes. A cell that is not `quoted` repeats its nearest quoted
    neighbour, so that interpolation beside it needs no special case. A firm quote's tolerance is
    infinite. The arrays are in Fortran order, which keeps one state's ladder together in memory.

    `by_tier` gives each tier as a table of its own. Only a table without tiers has `score`,
    `offset_bp` and `tolerance_bp`.

        table = lastlook.solve("examples/EURUSD.toml")
        table.save("tables/EURUSD.npz")
        lastlook.Table.load("tables/EURUSD.npz").summary.spread_bp
    """

    config: Config
    method: str
    summaries: tuple[Summary, ...]  # one for each volatility, rising
    inventory: Floats
    cells: tuple[Cells, ...]  # for each tier, in the config's order
    hedge_millions_per_minute: Floats | None = None  # by (inventory, volatility); positive buys
    shared_risk: SharedRisk | None = None  # for a pair of a portfolio
    variant: str | None = None

    def __post_init__(self) -> None:
        cells = tuple(Cells(*map(_frozen, own)) for own in self.cells)
        vars(self).update(cells=cells, inventory=_frozen(self.inventory))
        if self.hedge_millions_per_minute is not None:
            vars(self)[_HEDGE] = _frozen(self.hedge_millions_per_minute)
        if fault := self._desk_fault() or (None if self.tiers else self._tier_fault()):
            raise TableError(f"the table of {self.config.name} cannot be served: {fault}")

    def _repr_html_(self) -> str:
        return self.summary._repr_html_(f"Table {self.config.name} {self.version}")

    @cached_property
    def tiers(self) -> dict[str, "Table"]:
        """By name, in the config's order. Empty for a model without tiers."""
        configs = self.config.tiers or {}
        return {
            name: Table(
                config,
                self.method,
                tuple(summary.by_tier[name] for summary in self.summaries),
                self.inventory,
                (own,),
                self.hedge_millions_per_minute,
                self.shared_risk,
            )
            for (name, config), own in zip(configs.items(), self.cells, strict=False)
        }

    @property
    def by_tier(self) -> Mapping[str | None, "Table"]:
        """Each tier's table, by name. A desk without tiers has one tier, named None."""
        return dict(self.tiers.items()) if self.tiers else {None: self}

    @property
    def tables(self) -> tuple["Table", ...]:
        """As for a portfolio: a lone pair is a group of one."""
        return (self,)

    @property
    def limits(self) -> dict[str, float]:
        """In millions: by currency in a portfolio, and otherwise that of the "inventory"."""
        risk = self.shared_risk
        return risk.limits if risk else {"inventory": self.config.inventory_limit}

    @property
    def score(self) -> Floats:
        return self._only_cells("score").score

    @property
    def offset_bp(self) -> Floats:
        return self._only_cells("offset_bp").offset_bp

    @property
    def tolerance_bp(self) -> Floats:
        return self._only_cells("tolerance_bp").tolerance_bp

    @cached_property
    def margin_bp(self) -> Floats:
        """By (size, volatility): what an offset and a tolerance gain for each unit of width."""
        return _frozen(derived.margins_bp(self.config, self._flat_bp, self.volatility_bp))

    @cached_property
    def off_market_bp(self) -> Floats:
        """By volatility: how far from the mid a price may be."""
        return _frozen(derived.off_market_bp(self.config, self._flat_bp, self.volatility_bp))

    @property
    def _flat_bp(self) -> Floats:
        return self.offset_bp[:, BID, self.inventory.size // 2, 0]

    @cached_property
    def size(self) -> Floats:
        return _read_only(np.array(self.config.sizes))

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

    def expected_reject_rate(self, tier: str | None, volatility_bp: ArrayLike | None) -> Floats:
        """A tier's long-run reject rate at one volatility or many. A tier of None is the desk.

        The rate is linear between the table's volatilities, as the controls are, and constant
        beyond them. A volatility of None is the config's own.
        """
        summaries = (self if tier is None else self.tiers[tier]).summaries
        at_bp = np.asarray(self.config.volatility_bp if volatility_bp is None else volatility_bp)
        rates = [summary.reject_rate for summary in summaries]
        return np.asarray(np.interp(at_bp, self.volatility_bp, rates))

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
        # A stored config leaves out its defaults, and this one was fixed until format 4.
        defaults = {"max_slippage_bp": 50} if arrays["format_version"] < 4 else {}
        config = Config.model_validate(defaults | msgspec.json.decode(str(arrays["config"])))

        def with_volatility(array: Floats, axes: int) -> Floats:
            return array.reshape((*array.shape[:axes], -1), order="F")

        # Only the full-precision copies are kept. `_contents` narrows them again.
        arrays |= {name: _frozen(own) for name, own in arrays.items() if own.dtype == np.float32}
        cells = tuple(
            Cells(arrays[score], *(with_volatility(arrays[name], 4) for name in controls))
            for score, *controls in map(_cell_names, range(len(config.by_tier)))
        )
        risk = arrays.get("shared_risk")
        table = Table(
            config,
            str(arrays["method"]),
            msgspec.json.decode(str(arrays["summaries"]), type=tuple[Summary, ...]),
            arrays["inventory"],
            cells,
            with_volatility(arrays[_HEDGE], 1) if _HEDGE in arrays else None,
            None if risk is None else msgspec.json.decode(str(risk), type=SharedRisk),
            str(arrays["variant"]) if "variant" in arrays else None,
        )
        return table.as_loaded(arrays, checksum)

    def _contents(self) -> archive.Arrays:
        """From format 4, controls on a volatility axis take half the room if no bit is lost."""
        arrays = dict(self._arrays)
        if self.config.volatility_range_bp and arrays["format_version"] >= 4:
            for name in (
                name for place in range(len(self.cells)) for name in _cell_names(place)[1:]
            ):
                if np.array_equal(single := arrays[name].astype(np.float32), arrays[name]):
                    arrays[name] = single
        return arrays

    def _make_arrays(self) -> archive.Arrays:
        volatilities = slice(None) if self.config.volatility_range_bp else 0
        arrays = {
            "method": np.array(self.method),
            "config": archive.as_json(self.config.as_keys()),
            "summaries": archive.as_json(self.summaries),
            "size": self.size,
            "inventory": self.inventory,
            "volatility_bp": self.volatility_bp,
            "quoted": self.quoted,
        }
        for place, (score, *controls) in enumerate(self.cells):
            own = (score, *(array[..., volatilities] for array in controls))
            arrays.update(zip(_cell_names(place), own, strict=True))
        if self.hedge_millions_per_minute is not None:
            arrays[_HEDGE] = self.hedge_millions_per_minute[:, volatilities]
        if self.shared_risk:
            arrays["shared_risk"] = archive.as_json(self.shared_risk)
        if self.variant:
            arrays["variant"] = np.array(self.variant)
        return arrays

    @property
    def is_even(self) -> bool:
        """Whether the inventory axis holds every multiple of the config's step."""
        return (
            self.config.has_even_axis and self.inventory.size == 2 * self.config.inventory_steps + 1
        )

    def _only_cells(self, name: str) -> Cells:
        if self.config.tiers:
            raise AttributeError(f"{self.config.name} has tiers. Use table.tiers[NAME].{name}")
        return self.cells[0]

    def _desk_fault(self) -> str | None:
        config, volatility = self.config, self.volatility_bp
        inventory, hedge = self.inventory, self.hedge_millions_per_minute
        end = inventory_at(config, config.inventory_steps)
        if (
            inventory.ndim != 1
            or inventory[[0, -1]].tolist() != [-end, end]
            or not (np.diff(inventory) > 0).all()
        ):
            return "its inventories do not fit its config"
        named = all([*each.by_tier] == [*config.by_tier] for each in self.summaries)
        if not named or len(self.cells) != len(config.by_tier):
            return "its tiers do not fit its config"
        shape = (inventory.size, volatility.size)
        if (None if hedge is None else hedge.shape) != (config.hedging and shape):
            return "its hedge rates do not fit its config"
        if hedge is not None and not (
            np.isfinite(hedge).all() and (hedge.T * inventory <= 0).all()
        ):
            return "a hedge adds to a position, or is not a number"
        bounds = config.volatility_range_bp or (config.volatility_bp,) * 2
        spans = (volatility[0], volatility[-1]) == bounds and config.volatility_bp in volatility
        if not (spans and (np.diff(volatility) > 0).all()):
            return "its volatilities do not fit its config"
        return None

    def _tier_fault(self) -> str | None:
        config, score = self.config, self.score
        shape = (*self.quoted.shape, score.size, self.volatility_bp.size)
        if not self.offset_bp.shape == self.tolerance_bp.shape == shape:
            return "its arrays do not fit its config"
        if score.ndim != 1 or score[0] != 0 or score[-1] != 1 or not (np.diff(score) > 0).all():
            return "its scores do not rise from 0 to 1"
        # Each test is written so that NaN fails it.
        if not -MAX_OFFSET_BP < self.offset_bp.min() <= self.offset_bp.max() < MAX_OFFSET_BP:
            return f"an offset is not within {MAX_OFFSET_BP} bp. Check the config's units."
        if market := config.market:
            gain_bp = (market.width(market.halt_spread_bp) - 1) * self.margin_bp.max()
            if not self.offset_bp.max() + gain_bp < MAX_OFFSET_BP:
                return f"an offset could pass {MAX_OFFSET_BP} bp. Lower market.halt_multiple."
        if not self.tolerance_bp.min() >= 0:
            return "a tolerance is negative or not a number"
        if PROTOCOLS[config.protocol].rejects and not self.tolerance_bp.max() < 1e9:
            return "a tolerance is too large to be real. Check the config's units."
        return None


def inventory_at(config: Config, steps: NDArray[np.int64] | int) -> Floats:
    """Whole numbers of the config's step, in millions."""
    return np.round(np.asarray(steps, dtype=np.float64) * config.inventory_step, 6)


def quoted_cells(config: Config, inventory: Floats) -> NDArray[np.bool_]:
    """Whether a trade stays within the limit, by (size, side, inventory)."""
    steps = np.rint(inventory / config.inventory_step)
    return within_limit(config.size_steps, config.inventory_steps, steps)


def within_limit(sizes: tuple[int, ...], limit: int, inventory: NDArray[Any]) -> NDArray[np.bool_]:
    """`quoted_cells`, with everything counted in the config's steps."""
    moves = np.multiply.outer(sizes, (1, -1))
    return np.asarray(np.abs(moves[..., None] + inventory) <= limit)


def _cell_names(place: int) -> list[str]:
    return [f"{name}_{place + 1}" if place else name for name in Cells._fields]


def _frozen(values: ArrayLike) -> Floats:
    return _read_only(np.asfortranarray(values, dtype=np.float64))


def _read_only(array: NDArray[Any]) -> NDArray[Any]:
    array.flags.writeable = False
    return array
