"""A self-contained HTML page of text, tables and figures. Whatever it is given stays text."""

from base64 import b64encode
from collections.abc import Iterable, Sequence
from html import escape

from lastlook_precompute.figures.style import Plate

Rows = Sequence[Sequence[str]]  # the first is the header

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff;
       max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
figure { margin: 2.5rem 0 } img { max-width: 100% } h2 { font-size: 1.15rem; margin: 0 0 .5rem }
table { border-collapse: collapse; margin: 1rem 0; font-variant-numeric: tabular-nums }
th, td { padding: .3rem .8rem; text-align: right; border-bottom: 1px solid #ddd }
th:first-child, td:first-child { text-align: left }
"""


def render_page(title: str, blocks: Iterable[str | Plate | Rows]) -> bytes:
    """Each block is a paragraph, a figure or a table."""
    body = "\n".join(_render(block) for block in blocks)
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<link rel="icon" href="data:,"><title>{escape(title)}</title><style>{_STYLE}</style>'
        f"</head>\n<body><h1>{escape(title)}</h1>\n{body}\n</body></html>\n"
    ).encode()


def _render(block: str | Plate | Rows) -> str:
    if isinstance(block, str):
        return f"<p>{escape(block)}</p>"
    if isinstance(block, Plate):
        return (
            f"<figure><h2>{escape(block.title)}</h2>"
            f'<img alt="{escape(block.title)}" '
            f'src="data:image/png;base64,{b64encode(block.png).decode()}">'
            f"<figcaption>{escape(block.caption)}</figcaption></figure>"
        )
    rows = (_row("td" if index else "th", cells) for index, cells in enumerate(block))
    return f"<table>{''.join(rows)}</table>"


def _row(tag: str, cells: Sequence[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"
