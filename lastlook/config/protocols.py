"""The last-look protocols: what each does when the price has moved by more than the tolerance."""

from typing import NamedTuple


class FillRule(NamedTuple):
    rejects: bool  # a move against the dealer is rejected
    improves: bool  # a move in the dealer's favour is handed back as a better price


# Each has a module of the same name in the solver's protocols/.
PROTOCOLS = {
    "firm": FillRule(rejects=False, improves=False),
    "unconstrained": FillRule(rejects=True, improves=False),
    "symmetric": FillRule(rejects=True, improves=True),
}
