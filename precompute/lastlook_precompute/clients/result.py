"""What `lastlook.clients` answers."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any

import polars as pl

from lastlook.errors import LastlookError
from lastlook_precompute.clients.page import Contents
from lastlook_precompute.pages.page import render_article, render_page, render_text


@dataclass(frozen=True, eq=False, repr=False)
class ClientReport:
    """All clients with their tiers, or one client's statement. docs/clients.md has the columns."""

    clients: pl.DataFrame  # the rows of the clients file
    tiers: pl.DataFrame | None  # the same figures by tier; None in a statement
    moves: pl.DataFrame | None  # in a statement, the figures by the move before the decision
    instrument: str | None
    first: datetime  # the times of the first and last requests
    last: datetime
    horizons_s: tuple[float, ...]
    cautions: tuple[str, ...]  # they are logged too

    @property
    def tier_of(self) -> dict[str, str]:
        """Each client's tier."""
        if self.tiers is None:
            raise LastlookError("one client's statement has no tiers. Leave out `client`.")
        return dict(self.clients.select("client", "tier").iter_rows())

    def as_dict(self) -> dict[str, Any]:
        """What the command prints with --json."""
        frames = {"tiers": self.tiers, "clients": self.clients, "moves": self.moves}
        return {
            "instrument": self.instrument,
            "first": self.first.isoformat(),
            "last": self.last.isoformat(),
            "markout_s": self.horizons_s[-1],
            "horizons_s": list(self.horizons_s),
            "requests": self.clients["requests"].sum(),
            "left_out": self.clients["left_out"].sum(),
            "cautions": list(self.cautions),
            **{key: frame.to_dicts() for key, frame in frames.items() if frame is not None},
        }

    @property
    def html(self) -> str:
        contents = Contents(self.as_dict())
        return render_page(contents.title, contents.blocks(is_page=True)).decode()

    def __repr__(self) -> str:
        contents = Contents(self.as_dict())
        return render_text(contents.title, contents.blocks(is_page=False))

    def _repr_html_(self) -> str:
        contents = Contents(self.as_dict())
        return render_article(contents.title, contents.blocks(is_page=True))
