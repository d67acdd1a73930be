"""One look for every figure."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Okabe and Ito's palette, which survives colour blindness. Line styles differ too.
BLUE, VERMILION, GREEN, ORANGE, GREY = "#0072B2", "#D55E00", "#009E73", "#E69F00", "#555555"
PROTOCOL_COLOURS = {"firm": GREY, "unconstrained": VERMILION, "symmetric": BLUE}
PROTOCOL_LINES = {"firm": ":", "unconstrained": "--", "symmetric": "-"}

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
