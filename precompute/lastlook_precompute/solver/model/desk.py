"""A config as the solver sees it, in bp, millions and days."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from lastlook.config.model import SECONDS_PER_DAY, Config
from lastlook.config.protocols import PROTOCOLS
from lastlook.tables.table import Floats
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
        return self._sharing_clients(replace(self, others=others))

    def at_shadow_price(self, price: float) -> "DeskModel":
        return self._sharing_clients(replace(self, shadow_price=price))

    def _sharing_clients(self, desk: "DeskModel") -> "DeskModel":
        """Spare a copy that has the same config and volatility from working these out again."""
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
        return self._fills(steps).quoted

    def room(self, steps: Steps) -> Floats:
        """`quoted`, as a share of the inventories that a node of the grid stands for."""
        return self._fills(steps).room

    def after_fill(self, steps: Steps) -> Steps:
        """The inventory after a fill, by (size, side, inventory). It stays if there is no quote."""
        return self._fills(steps).after

    def _fills(self, steps: Steps) -> "_Fills":
        config, inventories = self.config, np.asarray(steps, np.int64).tobytes()
        return _fills(config.size_steps, config.inventory_steps, self.first_grid.lot, inventories)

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


class _Fills(NamedTuple):
    quoted: NDArray[np.bool_]
    room: Floats
    after: Steps


@kept(32)
def _fills(size_steps: tuple[int, ...], limit: int, lot: int, inventories: bytes) -> _Fills:
    steps = np.frombuffer(inventories, np.int64)
    moves = np.multiply.outer(size_steps, (1, -1))[..., None]
    lots, spare = np.where(np.abs(moves) < lot, 1, lot), limit - np.abs(steps + moves)
    room = np.clip((spare + (lots + 1) / 2) / lots, 0, 1)
    after = np.where(room, np.clip(steps + moves, -limit, limit), steps)
    return _Fills(spare[..., None] >= 0, room[..., None], after)
