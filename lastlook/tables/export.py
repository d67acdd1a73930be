"""A table's cells as CSV, for other programs to look up."""

import csv
from collections.abc import Iterator
from itertools import product
from math import isfinite
from typing import TextIO

from lastlook.tables.table import Table
from lastlook.text.tabular import as_text

COLUMNS = ("volatility_bp", "score", "inventory", "size", "side", "offset_bp", "tolerance_bp")


def write_table(table: Table, file: TextIO) -> None:
    """One row for each node of the table.

    The offset and tolerance are empty where the side is not quoted, as is a firm quote's tolerance.
    """
    writer = csv.writer(file)
    more = {"hedge_millions_per_minute": table.config.hedging, "tier": table.tiers}
    writer.writerow([*COLUMNS, *(name for name, used in more.items() if used)])
    for name, tier in table.by_tier.items():
        writer.writerows(_rows(tier, () if name is None else (as_text(name),)))


def _rows(table: Table, tier: tuple[str, ...]) -> Iterator[tuple[object, ...]]:
    rates = table.hedge_millions_per_minute
    cells = list(product(enumerate(table.inventory.tolist()), table.size.tolist(), ("bid", "ask")))
    quoted = table.quoted.transpose(2, 0, 1).ravel().tolist()
    for (layer, volatility), (node, score) in product(
        enumerate(table.volatility_bp.tolist()), enumerate(table.score.tolist())
    ):
        offsets, tolerances = (
            values[..., node, layer].transpose(2, 0, 1).ravel().tolist()
            for values in (table.offset_bp, table.tolerance_bp)
        )
        hedges = [()] * table.inventory.size if rates is None else rates[:, layer, None].tolist()
        for ((row, inventory), size, side), is_quoted, offset, tolerance in zip(
            cells, quoted, offsets, tolerances, strict=True
        ):
            controls = (
                offset if is_quoted else None,
                tolerance if is_quoted and isfinite(tolerance) else None,
            )
            yield (volatility, score, inventory, size, side, *controls, *hedges[row], *tier)
