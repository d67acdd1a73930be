"""The paper's base case, and variations on it."""

from functools import cache

import lastlook
from lastlook.config_file import EXAMPLES, load_config


def base_config(**changes):
    """Symmetric, one second of latency, flow decay 0.1, limit 100; any key may be changed."""
    paper = {"latency_ms": 1000, "max_priced_score": None}
    return load_config(EXAMPLES / "EURUSD.toml").replace(**paper | changes)


@cache
def base_table(method="exact", **changes):
    """The solved table of `base_config(**changes)`. Give lists as tuples."""
    return lastlook.solve(base_config(**changes), method=method)
