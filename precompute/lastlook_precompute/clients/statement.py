"""How one client's requests were treated after a move in each direction."""

from itertools import pairwise

import numpy as np
import polars as pl

from lastlook_precompute.clients.figures import Outcomes

_EDGES_BP = (0, 0.25, 0.5, 1, 2)
_SIZES = [*(f"{low:g} to {high:g}" for low, high in pairwise(_EDGES_BP)), f"over {_EDGES_BP[-1]}"]
_BANDS = [
    *(("client", size) for size in reversed(_SIZES)),
    ("neither", "0"),
    *(("dealer", size) for size in _SIZES),
    ("unknown", "–"),
]


def by_move(outcomes: Outcomes) -> pl.DataFrame:
    """A row for each band of marks that has requests. The bands are the same in each direction."""
    mark_bp = outcomes.path_bp[0]
    size = np.searchsorted(_EDGES_BP, abs(mark_bp))
    band = np.nan_to_num(len(_SIZES) + np.sign(mark_bp) * size, nan=len(_BANDS) - 1).astype(int)
    bands = pl.DataFrame(_BANDS, ["favours", "move_bp"], orient="row")
    figures = outcomes.figures(band, len(_BANDS)).select(pl.exclude("^(mark|profit|left).*$"))
    return bands.hstack(figures).filter(pl.col("requests") > 0)
