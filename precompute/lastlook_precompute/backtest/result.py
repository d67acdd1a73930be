"""The result of a backtest."""

from lastlook.table import Floats
from lastlook_precompute.backtest.describe import as_text
from lastlook_precompute.backtest.figures import Figures, PolicyName
from lastlook_precompute.backtest.ledger import Blotter


class Backtest(Figures, frozen=True, eq=False):
    """The keys that `--json` prints, and time series with a value at each of `times_hours`."""

    times_hours: Floats
    mids: Floats
    trailing_volatilities_bp: Floats
    table_volatilities_bp: Floats  # what the table priced with; NaN where it did not quote
    predicted_reject_rates: Floats  # NaN likewise
    ledgers: dict[PolicyName, Blotter]  # by (run, time)

    @property
    def figures(self) -> Figures:
        """Without the arrays, for `msgspec.json.encode` and for comparing."""
        return Figures(*(getattr(self, name) for name in Figures.__struct_fields__))

    def __repr__(self) -> str:
        return as_text(self)
