"""Rows of cells, laid out as aligned text or as an HTML table."""

from collections.abc import Sequence
from html import escape

Grid = Sequence[Sequence[object]]


def text_table(rows: Grid, *, indent: str = "", gap: str = "  ", left_columns: int = 1) -> str:
    """The first `left_columns` columns are aligned on the left, and the others on the right."""
    texts = [[_text(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*texts, strict=True)]

    def padded(column: int, text: str) -> str:
        return text.ljust(widths[column]) if column < left_columns else text.rjust(widths[column])

    lines = (gap.join(padded(*cell) for cell in enumerate(row)) for row in texts)
    return "\n".join(indent + line.rstrip() for line in lines)


def html_table(title: str, rows: Grid) -> str:
    """The first row is the header. An empty title gives no caption."""
    header, *body = ([escape(_text(cell)) for cell in row] for row in rows)
    lines = ["".join(f"<th>{cell}</th>" for cell in header)]
    lines += ["".join(f"<td>{cell}</td>" for cell in row) for row in body]
    cells = "".join(f"<tr>{line}</tr>" for line in lines)
    caption = f"<caption>{escape(title)}</caption>" if title else ""
    return f"<table>{caption}{cells}</table>"


def _text(cell: object) -> str:
    if isinstance(cell, float):
        short = f"{cell:.12g}"  # a price keeps all its digits, and an estimate needs few
        return short if len(short) <= 10 else f"{cell:.5g}"
    return "" if cell is None else str(cell)
