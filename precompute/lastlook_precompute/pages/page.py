"""A self-contained HTML page of text, tables and figures. Whatever it is given stays text."""

from base64 import b64encode
from collections.abc import Iterable, Sequence
from html import escape
from math import floor, log10
from textwrap import fill
from typing import NamedTuple

from lastlook.text.tabular import html_table, text_table


class Heading(NamedTuple):
    """The title of the paragraphs and tables that follow. A `Plate` has its own."""

    text: str


class Plate(NamedTuple):
    """A finished figure, and a plain sentence on what it shows."""

    title: str
    caption: str
    png: bytes  # from `style.to_png`, which can also draw it for a phone


Rows = Sequence[Sequence[str]]  # the first is the header
Block = str | Heading | Plate | Rows  # a string is a paragraph

LEAST_IN_MILLIONS = 0.1
_PHONE = "(max-width: 48rem)"
# Every rule is under one class, so that a notebook that shows the article keeps its own look.
# A table that is too wide scrolls within its own box, which is shaded at the edge that has more.
# Its first column, which has the names, stays in view.
_STYLE = """
.lastlook { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff;
            max-width: 62rem; margin: 0 auto; padding: 1rem .25rem; overflow-wrap: anywhere }
.lastlook h1 { font-size: 1.6rem; line-height: 1.25 }
.lastlook h2 { font-size: 1.15rem; margin: 2.5rem 0 .5rem }
.lastlook figure { margin: 2.5rem 0 }
.lastlook img { max-width: 100% }
.lastlook .wide { overflow-x: auto; margin: 1rem 0;
                  background: linear-gradient(#fff, #fff) right / 1rem 100% no-repeat local,
                              linear-gradient(90deg, #fff, #bbb) right / 1rem 100% no-repeat }
.lastlook table { border-collapse: collapse; font-variant-numeric: tabular-nums;
                  overflow-wrap: normal }
.lastlook :is(th, td) { padding: .3rem .8rem; text-align: right; border-bottom: 1px solid #ddd }
.lastlook :is(th, td):first-child { text-align: left; position: sticky; left: 0; background: #fff }
.lastlook td + td { white-space: nowrap }
@media PHONE {
  .lastlook img { width: 30rem }
  .lastlook table { font-size: .8rem }
  .lastlook :is(th, td) { padding: .3rem .45rem }
  .lastlook td:first-child { min-width: 6.5rem; max-width: 40vw; overflow-wrap: anywhere }
  .lastlook :is(th, td) + :is(th, td) { border-left: 1px solid #ddd }
}
""".replace("PHONE", _PHONE)


def decimals_for(value: float, digits: int = 3) -> int:
    """Enough to show so many significant digits, since gold is counted in ten-thousandths."""
    return min(max(digits - 1 - floor(log10(abs(value))), 0), 9) if value else 0


def amount(value: float, digits: int = 3) -> str:
    return f"{value:,.{decimals_for(value, digits)}f}"


def quantity(millions: float) -> str:
    """A size or a position. A metal's are small, so they are in units: ounces, say."""
    if abs(millions) < LEAST_IN_MILLIONS:
        return f"{1e6 * millions:z,.7g} units"
    return f"{millions:,.7g} M"


def span(values: Iterable[float], style: str) -> str:
    """The least and the most, as in "0.5 to 2", or one number if they are written alike."""
    ordered = sorted(values)
    return " to ".join(dict.fromkeys(f"{end:{style}}" for end in (ordered[0], ordered[-1])))


def render_page(title: str, blocks: Iterable[Block]) -> bytes:
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<link rel="icon" href="data:,"><title>{escape(title)}</title><style>{_STYLE}</style>'
        f"</head>\n<body>{_article(title, blocks)}</body></html>\n"
    ).encode()


def render_article(title: str, blocks: Iterable[Block]) -> str:
    """The page's content alone, to embed in a notebook."""
    return f"<style>{_STYLE}</style>{_article(title, blocks)}"


def render_text(title: str, blocks: Iterable[Block]) -> str:
    """The same for a terminal, with a figure's caption in its place."""
    return "\n\n".join([title, *map(_as_text, blocks)])


def _article(title: str, blocks: Iterable[Block]) -> str:
    body = "\n".join(map(_as_html, blocks))
    # The other classes stop Jupyter reading the text between two dollar signs as a formula.
    classes = "lastlook tex2jax_ignore mathjax_ignore"
    return f'<article class="{classes}"><h1>{escape(title)}</h1>\n{body}\n</article>'


def _as_html(block: Block) -> str:
    if isinstance(block, str):
        return f"<p>{escape(block)}</p>"
    if isinstance(block, Heading):
        return f"<h2>{escape(block.text)}</h2>"
    if isinstance(block, Plate):
        title, caption, png = escape(block.title), escape(block.caption), block.png
        images = f'<img alt="{title}" src="{_address(png)}">'
        if narrow := getattr(png, "narrow", None):
            images = f'<source media="{_PHONE}" srcset="{_address(narrow)}">{images}'
        return (
            f"<figure><h2>{title}</h2><picture>{images}</picture>"
            f"<figcaption>{caption}</figcaption></figure>"
        )
    return f'<div class="wide">{html_table("", block)}</div>'


def _address(png: bytes) -> str:
    return f"data:image/png;base64,{b64encode(png).decode()}"


def _as_text(block: Block) -> str:
    if isinstance(block, str):
        return fill(block, 96)
    if isinstance(block, Heading):
        return block.text
    if isinstance(block, Plate):
        return fill(f"{block.title}. {block.caption}", 96)
    return text_table(block)
