"""What a policy answers. The attributes are the HTTP routes' JSON keys."""

from typing import Literal

import numpy as np
from msgspec import Struct, field
from numpy.typing import NDArray

from lastlook.text.tabular import html_table

Side = Literal["bid", "ask"]
Reason = Literal["size", "stale", "off_market", "inventory_limit", "slippage", "halted"]

# Structs, since they are built and written as JSON several times faster than dataclasses.
# They hold no cycles, so the garbage collector need not track them.


class SideQuote(Struct, frozen=True, gc=False):
    """A price on the tick, with the model's unrounded offset and tolerance (null when firm)."""

    price: float
    offset_bp: float
    tolerance_bp: float | None


class Level(Struct, frozen=True, gc=False):
    """One size in millions. A side is null if it has no room under the limit, or is halted."""

    size: float
    bid: SideQuote | None
    ask: SideQuote | None


class Quote(Struct, frozen=True, gc=False):
    """The ladder, smallest size first, and the version of the table that priced it."""

    model: str
    version: str
    levels: tuple[Level, ...]

    def _repr_html_(self) -> str:
        keys = SideQuote.__struct_fields__
        rows: list[list[object]] = [
            ["size", *(f"{side} {key}" for side in ("bid", "ask") for key in keys)]
        ]
        for level in self.levels:
            sides = (getattr(side, key, None) for side in (level.bid, level.ask) for key in keys)
            rows.append([level.size, *sides])
        return html_table(f"Quote of {self.model} {self.version}", rows)


class Decision(Struct, frozen=True, gc=False):
    """The answer to a trade request. `inventory` and `score` are the state afterwards.

    Positive slippage favours the dealer. Slippage and tolerance are null where the dealer has no
    price for the size.
    """

    accepted: bool
    reason: Reason | None
    fill_price: float | None
    slippage_bp: float | None
    tolerance_bp: float | None
    improvement_bp: float
    inventory: float
    score: float
    version: str


class PortfolioDecision(Decision, frozen=True, gc=False):
    """A decision. In a portfolio it has `exposure`, and `inventory` is the priced inventory."""

    exposure: dict[str, float] = field(default_factory=dict)


class Hedge(Struct, frozen=True, gc=False):
    """How fast to trade in the market at large. Positive buys; 0 leaves it to the clients."""

    model: str
    version: str
    millions_per_minute: float


class Ladders(Struct, frozen=True, eq=False):
    """Many quotes, as arrays by (state, size).

    NaN is a side that is not quoted. A firm quote's tolerance is infinite, as in the table.
    """

    size: NDArray[np.float64]
    bid: NDArray[np.float64]
    ask: NDArray[np.float64]
    bid_offset_bp: NDArray[np.float64]
    ask_offset_bp: NDArray[np.float64]
    bid_tolerance_bp: NDArray[np.float64]
    ask_tolerance_bp: NDArray[np.float64]

    def __repr__(self) -> str:
        with np.printoptions(threshold=50, linewidth=100, precision=10):
            arrays = f"bid\n{self.bid}\nask\n{self.ask}"
        return f"<Ladders of {len(self.bid):,} states, sizes {self.size.tolist()}>\n{arrays}"
