"""Results as a notebook shows them."""

from collections.abc import Sequence
from html import escape


def html_table(title: str, rows: Sequence[Sequence[object]]) -> str:
    """The first row is the header. None is an empty cell."""
    header, *body = ([_text(cell) for cell in row] for row in rows)
    lines = ["".join(f"<th>{cell}</th>" for cell in header)]
    lines += ["".join(f"<td>{cell}</td>" for cell in row) for row in body]
    cells = "".join(f"<tr>{line}</tr>" for line in lines)
    return f"<table><caption>{escape(title)}</caption>{cells}</table>"


def _text(cell: object) -> str:
    if isinstance(cell, float):
        short = f"{cell:.12g}"  # a price keeps all its digits, and an estimate needs few
        return short if len(short) <= 10 else f"{cell:.5g}"
    return "" if cell is None else escape(str(cell))
