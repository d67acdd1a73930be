"""Sizes in millions, whichever unit a log counts them in."""

from lastlook.errors import LogError
from lastlook.table import Floats
from lastlook_precompute.logs.rows import Rows

_PER_MILLION = {"millions": 1, "thousands": 1e3, "units": 1e6}
_MAX_MILLIONS = 50_000


def in_millions(rows: Rows) -> Floats:
    size, line = rows.arrays["size"], rows.arrays["line"]
    smallest, largest = size.min(), size.max()
    unit = rows.flags.take("size_unit") or rows.size_unit
    if unit is None and smallest > 0:
        if smallest < 100 and largest < 1000:
            unit = "millions"
        elif smallest >= 1000 and largest >= 100_000:
            unit = "units"
        else:
            raise LogError(
                f"{rows.name}: its sizes run from {smallest:.15g} "
                f"({rows.where(line[size.argmin()])}) to {largest:.15g} "
                f"({rows.where(line[size.argmax()])}), which does not show their unit. "
                "Give --size-unit millions, thousands or units."
            )
    millions: Floats = (size / _PER_MILLION[unit or "millions"]).round(6)
    if not millions.all():
        problem = "size is zero, or less than one unit. Correct or remove the row."
        raise rows.error(line[millions == 0].min(), problem)
    if millions.max() > _MAX_MILLIONS:
        problem = f"size {largest:.15g} cannot be in {unit}. Check --size-unit."
        raise rows.error(line[size.argmax()], problem)
    return millions
