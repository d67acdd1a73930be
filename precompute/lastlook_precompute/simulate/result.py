"""What a simulation answers."""

from dataclasses import dataclass, field

import numpy as np

from lastlook.table import Floats


@dataclass(frozen=True, eq=False)
class Simulation:
    """The outcome of a run, with values in bp·M. docs/simulation.md defines each attribute.

    A standard error needs two paths, and is None with one.
    """

    value_mean: float
    value_stderr: float | None
    reject_rate: float
    reject_rate_stderr: float | None
    score_mean: float  # at the end
    requests: int  # over all paths

    # One entry for each path.
    values: Floats = field(repr=False)
    revaluations: Floats = field(repr=False)  # the part of `values` from the mid's moves: mean 0
    reject_rates: Floats = field(repr=False)  # 0 where there was no request

    # One entry for each time. Reject rates count from the start, on paths that had a request.
    times_hours: Floats = field(repr=False)
    score_means: Floats = field(repr=False)
    score_stds: Floats = field(repr=False)
    reject_rate_means: Floats = field(repr=False)
    reject_rate_stds: Floats = field(repr=False)

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
