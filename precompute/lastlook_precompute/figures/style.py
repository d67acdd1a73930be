"""One look for every figure."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import product
from math import floor, log10
from typing import NamedTuple

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, get_font

# Okabe and Ito's palette, which survives colour blindness. Line styles differ too.
BLUE, VERMILION, GREEN, ORANGE, GREY = "#0072B2", "#D55E00", "#009E73", "#E69F00", "#555555"
PROTOCOL_PENS = {"firm": (":", GREY), "unconstrained": ("--", VERMILION), "symmetric": ("-", BLUE)}
TIER_PENS = [*product(("-", "--", ":"), (BLUE, VERMILION, GREEN, ORANGE, "#CC79A7", GREY))]
_LONGEST_LABEL = 24
_SETTINGS = {
    "font.size": 11,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "grid.color": "#e4e4e4",
    "legend.frameon": False,
    "legend.fontsize": 10,
    "lines.linewidth": 2,
    "text.parse_math": False,  # a "$" in a name stays text
}


class Plate(NamedTuple):
    """A finished figure, and a plain sentence on what it shows."""

    title: str
    caption: str
    png: bytes


@contextmanager
def panels(count: int = 1, *, stacked: bool = False) -> Iterator[tuple[Figure, list[Axes]]]:
    """A figure with panels side by side, or stacked on one x axis. Call `to_png` inside."""
    with matplotlib.style.context(["default", _SETTINGS]):  # whatever the caller's own settings
        size = (10, 1 + 2.2 * count) if stacked else (8 if count == 1 else 10, 4.4)
        figure = Figure(figsize=size, layout="constrained")
        shape = (count, 1) if stacked else (1, count)
        yield figure, list(figure.subplots(*shape, sharex=stacked, squeeze=False).ravel())


def to_png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=120, metadata={"Software": None})
    return buffer.getvalue()


def legend_above(figure: Figure, axes: Axes) -> None:
    handles, labels = axes.get_legend_handles_labels()
    columns = 4 if max(map(len, labels)) <= _LONGEST_LABEL else 3
    figure.legend(handles, labels, loc="outside upper center", ncols=columns)


def hide_noise(axes: Axes, least_span: float) -> None:
    """Widen the y axis, where it would magnify differences that mean nothing."""
    low, high = axes.get_ylim()
    if high - low < least_span:
        axes.set_ylim((low + high - least_span) / 2, (low + high + least_span) / 2)


def tier_label(number: int, name: str) -> str:
    """For a legend, which would drop a leading underscore, and draw a box for a missing glyph."""
    font = get_font(findfont(FontProperties(family=["DejaVu Sans"])))
    if not all(font.get_char_index(ord(letter)) for letter in name):
        return f"tier {number}"
    return f"{number}: " + (name if len(name) <= _LONGEST_LABEL else f"{name[:_LONGEST_LABEL]}…")


def amount(value: float, digits: int = 3) -> str:
    """With at least this many significant digits, since gold is counted in ten-thousandths."""
    decimals = digits - 1 - floor(log10(abs(value))) if value else 0
    return f"{value:,.{min(max(decimals, 0), 9)}f}"
