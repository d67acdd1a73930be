"""What `lastlook.clients` answers."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import polars as pl

from lastlook.errors import LastlookError
from lastlook_precompute.clients import tables
from lastlook_precompute.pages.page import Block, Heading
from lastlook_precompute.pages.result import Result

_CLIENTS_ON_PAGE = 200  # of each tier
_CLIENTS_IN_TERMINAL = 5
_MOVED_IN_TERMINAL = 30
_FLOW = ("requests", "volume (M)", "filled", "by volume")
_TERMS = (
    "The mark is the mid's move from the quote to the request, and is positive when it favours the "
    "dealer. A mark-out is the move after the request, and is positive when it favours the client. "
    "Both are means in bp over filled and rejected requests, ± their 95% intervals."
)
_MONEY = (
    "Money is in bp·M: 1 is a hundred units of the base currency. The cost of a rejection is its "
    "size times the mid's move since the quote, which the client pays to trade again. An "
    "improvement is a fill at a better price than the client asked for."
)
_WORDS = {  # in the names of tiers
    "benign": "clients are not clearly followed by a move against the dealer",
    "latency": "clients hit stale quotes, just after the mid has moved their way",
    "informed": "clients ask just before the mid moves their way",
    "loyal": "clients bear the widest price of their kind",
    "regular": "clients bear a middling one",
    "shopping": "clients bear the narrowest, and soon go to a rival",
}
_UNSURE = (
    "A client is unsure, and marked (?), if it has under 30 measured requests or its tier is under "
    "95% probable. It is then placed where such clients mostly are, or left where it was."
)
_SENSITIVITY = (
    "Sensitivity is the fall in log demand for each bp of offset on the smallest size: at 3, a "
    "price that is 0.1 bp wider loses about 26% of the requests."
)
_NO_FILL_PRICES = " The log has no fill_price column, so improvements are not known."


@dataclass(frozen=True, eq=False, repr=False)
class ClientReport(Result):
    """All clients with their tiers, or one client's statement. docs/clients.md has the columns."""

    clients: pl.DataFrame  # the rows of the clients file
    tiers: pl.DataFrame | None  # the same figures by tier; None in a statement
    moves: pl.DataFrame | None  # in a statement, the figures by the move before the decision
    instrument: str | None
    first: datetime  # the times of the first and last requests
    last: datetime
    horizons_s: tuple[float, ...]
    cautions: tuple[str, ...]  # they are logged too
    newcomers: str | None = None  # the tier of clients who are not listed
    moved: pl.DataFrame | None = None  # who left a tier of the previous file, and why

    @property
    def tier_of(self) -> dict[str, str]:
        """Each client's tier."""
        if self.tiers is None:
            raise LastlookError("one client's statement has no tiers. Leave out `client`.")
        return dict(self.clients.select("client", "tier").iter_rows())

    def as_dict(self) -> dict[str, Any]:
        frames = {"tiers": self.tiers, "clients": self.clients, "moves": self.moves}
        frames["moved"] = self.moved
        return {
            "instrument": self.instrument,
            "first": self.first.isoformat(),
            "last": self.last.isoformat(),
            "markout_s": self.horizons_s[-1],
            "horizons_s": list(self.horizons_s),
            "requests": self.clients["requests"].sum(),
            "left_out": self.clients["left_out"].sum(),
            "newcomers": self.newcomers,
            "cautions": list(self.cautions),
            **{key: frame.to_dicts() for key, frame in frames.items() if frame is not None},
        }

    @property
    def title(self) -> str:
        pair, name = f"{self.instrument}: " if self.instrument else "", self.clients["client"][0]
        return pair + (f"Last look for {name}" if self.tiers is None else "Clients and tiers")

    def blocks(self, is_page: bool) -> Iterator[Block]:
        period = f"from {self.first:%F %T} to {self.last:%F %T} UTC"
        yield f"{self.clients['requests'].sum():,} requests, {period}."
        if self.tiers is not None:
            yield from self._desk(self.tiers, is_page)
        if self.moves is not None:
            yield from self._statement(self.moves, is_page)
        yield from self.cautions if is_page else ()

    def _desk(self, tiers: pl.DataFrame, is_page: bool) -> Iterator[Block]:
        priced = ["sensitivity (per bp)"] * ("price_sensitivity" in tiers)
        yield tables.of(tiers, "tier", "clients", *_FLOW, "profit (bp·M)", "profit (bp)", *priced)
        yield f"Profit is the dealer's, on fills, against the mid {self.horizons_s[-1]:g} s later."
        yield from _meanings(tiers, self.newcomers)
        if self.moved is not None:
            yield Heading("Moved since the previous file")
            shown = self.moved.head(_CLIENTS_ON_PAGE if is_page else _MOVED_IN_TERMINAL)
            yield f"{len(self.moved):,} clients moved." + " --json lists them all." * (
                len(shown) < len(self.moved)
            )
            yield from [[shown.columns, *shown.rows()]] * bool(len(shown))
        yield from self._curves(tiers, is_page)
        yield Heading("Rejections and improvements")
        yield from self._rejections(tiers, "tier")
        for tier in tiers["tier"]:
            own = self.clients.filter(pl.col("tier") == tier)
            shown = own.head(_CLIENTS_ON_PAGE if is_page else _CLIENTS_IN_TERMINAL)
            which = f"The largest {len(shown)} of " if len(shown) < len(own) else ""
            yield Heading(f"Tier {tier}")
            yield f"{which}{len(own):,} clients. Unsure, and marked (?): {own['unsure'].sum():,}."
            money = "cost of rejections (bp·M)", "profit (bp·M)"
            yield tables.of(
                shown, "client", "requests", "filled", *money, "mark (bp)", "mark-out (bp)", *priced
            )

    def _statement(self, moves: pl.DataFrame, is_page: bool) -> Iterator[Block]:
        yield tables.of(self.clients, *_FLOW)
        yield from self._rejections(self.clients)
        yield Heading("How moves in each direction were treated")
        yield "The move is the mid's, from the quote to the request."
        yield tables.of(moves, "move favours", "by (bp)", "requests", "filled", *tables.COSTS)
        yield from self._curves(self.clients, is_page)

    def _rejections(self, figures: pl.DataFrame, *names: str) -> Iterator[Block]:
        yield tables.rejections(figures, *names)
        yield _MONEY + _NO_FILL_PRICES * (figures["improved"][0] is None)

    def _curves(self, figures: pl.DataFrame, is_page: bool) -> Iterator[Block]:
        yield Heading("Marks and mark-outs")
        yield tables.curves(figures, self.horizons_s)
        yield _TERMS
        if is_page:
            from lastlook_precompute.clients import plates  # matplotlib loads slowly

            yield plates.curves(figures, self.horizons_s)
            if self.tiers is not None:
                yield plates.clients_by_tier(self.clients)


def _meanings(tiers: pl.DataFrame, newcomers: str | None) -> Iterator[Block]:
    used = {word for name in tiers["tier"] for word in name.split("-")}
    if meant := [f"{word.capitalize()} {_WORDS[word]}." for word in _WORDS if word in used]:
        yield " ".join(meant)
    yield f"{_UNSURE} New clients go to {newcomers}."
    if "price_sensitivity" in tiers:
        yield _SENSITIVITY
