"""Rows of cells, for a terminal, a page or a spreadsheet. Whatever a cell holds stays text."""

import re
from collections.abc import Sequence
from html import escape
from io import StringIO

Grid = Sequence[Sequence[object]]

# A cell may also start after a semicolon, tab or new line, where a spreadsheet splits on those.
_FORMULA_START = re.compile(r"(?:^|(?<=[;\t\r\n]))(?=[\s\"]*[-=+@－＝＋＠])|^(?=[\t\r'])")


def text_table(rows: Grid, *, indent: str = "", left_columns: int = 1) -> str:
    """The first `left_columns` columns are aligned on the left, and the others on the right."""
    from rich.console import Console  # only now, since pricing alone never needs it
    from rich.table import Table
    from rich.text import Text

    table, printed = Table.grid(padding=(0, 2)), StringIO()
    for column in range(len(rows[0])):
        table.add_column(justify="left" if column < left_columns else "right")
    for row in rows:
        table.add_row(*(Text(_text(cell)) for cell in row))
    Console(file=printed, width=10_000, color_system=None, force_jupyter=False).print(table)
    return "\n".join(indent + line.rstrip() for line in printed.getvalue().splitlines())


def html_table(title: str, rows: Grid) -> str:
    """The first row is the header. An empty title gives no caption."""
    header, *body = ([escape(_text(cell)) for cell in row] for row in rows)
    lines = ["".join(f"<th>{cell}</th>" for cell in header)]
    lines += ["".join(f"<td>{cell}</td>" for cell in row) for row in body]
    cells = "".join(f"<tr>{line}</tr>" for line in lines)
    caption = f"<caption>{escape(title)}</caption>" if title else ""
    return f"<table>{caption}{cells}</table>"


def as_text(cell: str) -> str:
    """The cell with an apostrophe before whatever a spreadsheet could take for a formula."""
    return _FORMULA_START.sub("'", cell)


def _text(cell: object) -> str:
    if isinstance(cell, float):
        short = f"{cell:.12g}"  # a price keeps all its digits, and an estimate needs few
        return short if len(short) <= 10 else f"{cell:.5g}"
    return "" if cell is None else str(cell)
