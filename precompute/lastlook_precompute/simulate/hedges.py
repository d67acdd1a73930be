"""How a desk hedges: in lots that arrive at random, at the table's rate on average."""

from typing import NamedTuple, TypeVar

from lastlook.config.model import Config
from lastlook.tables.table import Floats

Amounts = TypeVar("Amounts", float, Floats)


class HedgeTerms(NamedTuple):
    """A config's `[hedging]`. Lots and rates are positive to buy."""

    lot: float  # millions; a smaller position is hedged in one lot
    cost_bp: float
    temporary_impact_bp: float
    permanent_impact_bp: float

    @staticmethod
    def of(config: Config) -> "HedgeTerms | None":
        if config.hedging is None:
            return None
        return HedgeTerms(config.hedge_steps * config.inventory_step, **dict(config.hedging))

    def usual_lots(self, volume: float) -> float:
        """The number of lots in half the clients' volume: a rough count, to size a run."""
        return volume / 2 / self.lot

    def cost(self, lot: Amounts, millions_per_minute: Amounts, inventory: Amounts) -> Amounts:
        """In bp·M: the lot's own cost, plus its permanent impact on the inventory held."""
        paid_bp = self.cost_bp + self.temporary_impact_bp * abs(millions_per_minute)
        return abs(lot) * paid_bp - self.permanent_impact_bp * lot * inventory
