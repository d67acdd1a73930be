"""One look for every figure."""

import io
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cached_property
from itertools import product
from textwrap import fill

import matplotlib.style
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, get_font
from matplotlib.ticker import MaxNLocator

from lastlook_precompute.pages.page import LEAST_IN_MILLIONS

# Okabe and Ito's palette, which survives colour blindness. Line styles differ too.
BLUE, VERMILION, GREEN, ORANGE, GREY = "#0072B2", "#D55E00", "#009E73", "#E69F00", "#555555"
PROTOCOL_PENS = {"firm": (":", GREY), "unconstrained": ("--", VERMILION), "symmetric": ("-", BLUE)}
TIER_PENS = [*product(("-", "--", ":"), (BLUE, VERMILION, GREEN, ORANGE, "#CC79A7", GREY))]
_LONGEST_LABEL = 24
_PHONE_INCHES = 4.4  # on a screen 375 px wide, 10-point text is then 11 px high
_SETTINGS = {
    "font.size": 11,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "date.converter": "concise",
    "grid.color": "#e4e4e4",
    "legend.frameon": False,
    "legend.fontsize": 10,
    "lines.linewidth": 2,
    "text.parse_math": False,  # a "$" in a name stays text
}


class Png(bytes):
    """A figure drawn for a wide page, which can also draw itself for a phone."""

    figure: Figure

    @cached_property
    def narrow(self) -> bytes:
        with _style():
            _fit_to_phone(self.figure)
        return _encode(self.figure, dpi=150)


@contextmanager
def panels(count: int = 1, *, stacked: bool = False) -> Iterator[tuple[Figure, list[Axes]]]:
    """A figure with panels side by side, or stacked on one x axis."""
    with _style():
        size = (10, 1 + 2.2 * count) if stacked else (8 if count == 1 else 10, 4.4)
        figure = Figure(figsize=size, layout="constrained")
        shape = (count, 1) if stacked else (1, count)
        yield figure, list(figure.subplots(*shape, sharex=stacked, squeeze=False).ravel())


def to_png(figure: Figure) -> Png:
    png = Png(_encode(figure, dpi=120))
    png.figure = figure
    return png


def _style() -> AbstractContextManager[None]:
    """Our settings, whatever the caller's own."""
    return matplotlib.style.context(["default", _SETTINGS])


def _encode(figure: Figure, dpi: int) -> bytes:
    buffer = io.BytesIO()
    with _style():
        figure.savefig(buffer, format="png", dpi=dpi, metadata={"Software": None})
    return buffer.getvalue()


def _fit_to_phone(figure: Figure) -> None:
    """Stack the panels, wrap the labels, and move any legend of the whole figure to the top."""
    panels = [axes for axes in figure.axes if axes.get_subplotspec()]  # a colour bar has none
    grid, height = figure.add_gridspec(len(panels), 1), 0.6 + 2.7 * len(panels)
    for place, axes in enumerate(panels):
        axes.set_subplotspec(grid[place])
        axes.set(xlabel=fill(axes.get_xlabel(), 40), ylabel=fill(axes.get_ylabel(), 30))
    for legend in list(figure.legends):
        labels = [text.get_text() for text in legend.get_texts()]
        columns = 2 if max(map(len, labels), default=0) <= 21 else 1
        handles = [handle or Artist() for handle in legend.legend_handles]
        legend.remove()
        figure.legend(handles, labels, loc="outside upper center", ncols=columns)
        height += 0.22 * len(labels) / columns
    figure.set_size_inches(_PHONE_INCHES, height)


def legend_above(figure: Figure, axes: Axes) -> None:
    handles, labels = axes.get_legend_handles_labels()
    columns = 4 if max(map(len, labels)) <= _LONGEST_LABEL else 3
    figure.legend(handles, labels, loc="outside upper center", ncols=columns)


def label_sizes(axis: Axis, name: str) -> None:
    """For an axis that is drawn in millions. A metal's is labelled in units, as `quantity` is."""
    is_small = max(map(abs, axis.get_data_interval())) < LEAST_IN_MILLIONS
    scale, unit = (1e6, "units") if is_small else (1, "millions")
    if is_small and isinstance(locator := axis.get_major_locator(), MaxNLocator):
        locator.set_params(nbins=4)  # the labels are longer
    axis.set_major_formatter(lambda value, _: f"{scale * value:z,.7g}".replace("-", "−"))
    axis.set_label_text(f"{name} ({unit})")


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
