"""CSV for other programs: a table's cells, and text that a spreadsheet cannot run."""

import csv
import re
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
    """One row a cell. Both values are empty where it is not quoted; firm tolerances always are."""
    writer = csv.writer(file)
    writer.writerow(COLUMNS)
    cells = list(product(table.inventory.tolist(), table.config.ladder.sizes, ("bid", "ask")))
    quoted = table.quoted.transpose(2, 0, 1).ravel().tolist()
    for (layer, volatility), (node, score) in product(
        enumerate(table.volatility_bp.tolist()), enumerate(table.score.tolist())
    ):
        offsets, tolerances = (
            values[..., node, layer].transpose(2, 0, 1).ravel().tolist()
            for values in (table.offset_bp, table.tolerance_bp)
        )
        writer.writerows(
            (
                volatility,
                score,
                *cell,
                offset if is_quoted else None,
                tolerance if is_quoted and isfinite(tolerance) else None,
            )
            for cell, is_quoted, offset, tolerance in zip(
                cells, quoted, offsets, tolerances, strict=True
            )
        )
