"""CSV for other programs: a table's cells, and text that a spreadsheet cannot run."""

import csv
import re
from collections.abc import Iterator
from itertools import product
from math import isfinite
from typing import TextIO

from lastlook.table import Table

COLUMNS = ("volatility_bp", "score", "inventory", "size", "side", "offset_bp", "tolerance_bp")

# A cell may also start after a semicolon, tab or new line, where a spreadsheet splits on those.
_FORMULA_START = re.compile(r"(?:^|(?<=[;\t\r\n]))(?=[\s\"]*[-=+@－＝＋＠])|^(?=[\t\r'])")


def as_text(cell: str) -> str:
    """The cell with an apostrophe before whatever a spreadsheet could take for a formula."""
    return _FORMULA_START.sub("'", cell)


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
