"""A config as the solver sees it, in bp, millions and days."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from lastlook.config.model import SECONDS_PER_DAY, Config
from lastlook.config.protocols import PROTOCOLS
from lastlook.tables.table import Floats, within_limit
from lastlook_precompute.solver.grids.inventory import InventoryGrid, Steps
from lastlook_precompute.solver.kept import kept
from lastlook_precompute.solver.model.clients import Clients
from lastlook_precompute.solver.model.one_peak import OnePeak
from lastlook_precompute.solver.model.search import Search
from lastlook_precompute.solver.model.several_peaks import SeveralPeaks
from lastlook_precompute.solver.protocols import Choosing, FixedTolerance, LastLook, load_protocol

T = TypeVar("T")


class Resting(NamedTuple):
    """Another tier, whose score is held still while this one's is solved for."""

    desk: "DeskModel"
    score: float
    grid: InventoryGrid
    # Takes the days left, and gives three columns by inventory: how much V changes through this
    # tier's score on an acceptance, on a rejection, and by a day's decay.
    gains: Callable[[float], Floats]
    latest: dict[str, tuple[bytes, Any]]

    def recall(self, name: str, given: Floats, find: Callable[[], T]) -> T:
        """The `latest` result of this name, unless the numbers that it is `given` have changed."""
        if name not in self.latest or self.latest[name][0] != given.tobytes():
            self.latest[name] = given.tobytes(), find()
        return cast(T, self.latest[name][1])


@dataclass(frozen=True, eq=False)
class DeskModel:
    """One control problem: a config at one volatility, and at one shadow price of a rejection.

    Each of its `tiers` is a `DeskModel` too, and is solved with the `others` at rest.
    """

    config: Config
    volatility_bp: float
    tolerance_bp: float | None = None  # a fixed tolerance, in place of the best one
    shadow_price: float = 0.0  # bp·M
    others: tuple[Resting, ...] = ()
    is_sketch: bool = False  # whether rough accuracy will do, as for a figure
    start_grid: InventoryGrid | None = None  # in place of the one that the config suggests

    @staticmethod
    def of(config: Config) -> "DeskModel":
        return DeskModel(config, config.volatility_bp)

    @property
    def tiers(self) -> tuple["DeskModel", ...]:
        configs = self.config.by_tier.values()
        return tuple(replace(self, config=own, start_grid=self.first_grid) for own in configs)

    def beside(self, others: tuple[Resting, ...]) -> "DeskModel":
        """This tier, with these other tiers at rest."""
        return self._sharing_clients(replace(self, others=others))

    def at_shadow_price(self, price: float) -> "DeskModel":
        return self._sharing_clients(replace(self, shadow_price=price))

    def _sharing_clients(self, desk: "DeskModel") -> "DeskModel":
        """Give a copy our cached properties that depend only on the config and the volatility."""
        vars(desk).update(clients=self.clients, search=self.search, first_grid=self.first_grid)
        return desk

    @cached_property
    def first_grid(self) -> InventoryGrid:
        return self.start_grid or InventoryGrid.first(self.config)

    @cached_property
    def clients(self) -> Clients:
        return Clients.of(self.config, self.volatility_bp)

    @cached_property
    def protocol(self) -> LastLook:
        protocol = load_protocol(self.config.protocol)
        if self.tolerance_bp is None or not self.rejects:
            return protocol
        return FixedTolerance(protocol, self.tolerance_bp)

    def quoted(self, steps: Steps) -> NDArray[np.bool_]:
        """Whether a trade stays within the limit, by (size, side, inventory, 1)."""
        return _within_limit(self.config.size_steps, self.config.inventory_steps, steps)[..., None]

    def room(self, steps: Steps) -> Floats:
        """`quoted`, as a share of the inventories that a node of the grid stands for."""
        return self._fills(steps)[0]

    def after_fill(self, steps: Steps) -> Steps:
        """The inventory after a fill, by (size, side, inventory). It stays if there is no quote."""
        return self._fills(steps)[1]

    def _fills(self, steps: Steps) -> tuple[Floats, Steps]:
        config, lot = self.config, self.first_grid.lot
        return _room_and_after_fill(config.size_steps, config.inventory_steps, lot, steps)

    @property
    def rejects(self) -> bool:
        return PROTOCOLS[self.config.protocol].rejects

    @cached_property
    def search(self) -> Search:
        if self.clients.marks.has_one_peak or not self.rejects or self.tolerance_bp is not None:
            return OnePeak(self.protocol, self.clients)
        return SeveralPeaks(cast(Choosing, self.protocol), self.clients)

    @property
    def has_axis(self) -> bool:
        """Whether lookup will be between volatilities. Far finer work than that is then lost."""
        return bool(self.config.volatility_range_bp)

    @property
    def min_offset_bp(self) -> float:
        return -np.inf if self.config.min_offset_bp is None else self.config.min_offset_bp

    @property
    def far_bp(self) -> float:
        """A distance from the mid past which no price is sound."""
        return self.config.max_slippage_bp or 50.0

    @property
    def risk_cost(self) -> float:
        """½γσ², the cost a day of holding one million."""
        return 0.5 * self.config.risk_aversion * self.volatility_bp**2

    @property
    def reject_cost(self) -> float:
        return self.config.reputation.reject_penalty + self.shadow_price

    @property
    def request_credit(self) -> float:
        """Under a cap, every request earns the cap times the shadow price of a rejection."""
        return self.shadow_price * (self.config.max_reject_rate or 0.0)

    @property
    def score_matters(self) -> bool:
        return bool(self.config.reputation.flow_decay or self.config.reputation.score_penalty)

    @property
    def score_decay_per_day(self) -> float:
        return self.config.reputation.rule.decay_per_s * SECONDS_PER_DAY

    def flow(self, score: Floats) -> Floats:
        """g(R), the share of requests that still come."""
        return np.exp(-self.config.reputation.flow_decay * score)

    def score_if_accepted(self, score: Floats) -> Floats:
        return self.config.reputation.rule.accepted(score)

    def score_if_rejected(self, score: Floats) -> Floats:
        return self.config.reputation.rule.rejected(score)


_within_limit = kept(32)(within_limit)


@kept(32)
def _room_and_after_fill(
    size_steps: tuple[int, ...], limit: int, lot: int, steps: Steps
) -> tuple[Floats, Steps]:
    moves = np.multiply.outer(size_steps, (1, -1))[..., None]
    lots, spare = np.where(np.abs(moves) < lot, 1, lot), limit - np.abs(steps + moves)
    room = np.clip((spare + (lots + 1) / 2) / lots, 0, 1)
    return room[..., None], np.where(room, np.clip(steps + moves, -limit, limit), steps)
