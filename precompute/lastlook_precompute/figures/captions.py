"""Words for a curve, which leave out nothing that the eye would see first."""

from collections.abc import Callable

import numpy as np

from lastlook.tables.table import Floats

Writer = Callable[[float], str]
BP: Writer = "{:z.2f} bp".format
PERCENT: Writer = "{:.1%}".format


def course(values: Floats, write: Writer) -> str:
    """As in "goes from 1.0% to 4.1%, with a peak of 10.7%". A NaN is a point that is not drawn."""
    drawn = values[np.isfinite(values)]
    first, last, most, least = map(write, (drawn[0], drawn[-1], drawn.max(), drawn.min()))
    if most == least:
        return f"stays at {first}"
    extremes = {"peak": most, "trough": least}.items()
    turns = [f"a {name} of {text}" for name, text in extremes if text not in (first, last)]
    ends = f"starts and ends at {first}" if first == last else f"goes from {first} to {last}"
    return ends + f", with {' and '.join(turns)}" * bool(turns)
