"""Optimal quotes and last-look decisions for spot FX dealers.

The names in `__all__` are the whole public interface. Each loads on first use, so that a
process that only prices never imports SciPy.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from lastlook.offline import needing_offline_libraries

if TYPE_CHECKING:
    from lastlook.config import Config
    from lastlook.errors import (
        ConfigError,
        LastlookError,
        LogError,
        RequestError,
        SolveError,
        TableError,
    )
    from lastlook.policy import Policy
    from lastlook.portfolio import Portfolio
    from lastlook.results import Decision, Hedge, Ladders, Level, Quote, SideQuote
    from lastlook.table import Summary, Table
    from lastlook.volatility import TrailingVolatility
    from lastlook_precompute.backtest import Backtest, backtest
    from lastlook_precompute.calibrate import Calibration, calibrate
    from lastlook_precompute.clients.result import ClientReport
    from lastlook_precompute.clients.run import clients
    from lastlook_precompute.estimate_portfolio import PortfolioEstimate, estimate_portfolio
    from lastlook_precompute.figures.report import Report, report
    from lastlook_precompute.simulate import Simulation, simulate
    from lastlook_precompute.solver.solve import solve

__version__ = "1.2.0"

__all__ = [
    "Backtest",
    "Calibration",
    "ClientReport",
    "Config",
    "ConfigError",
    "Decision",
    "Hedge",
    "Ladders",
    "LastlookError",
    "Level",
    "LogError",
    "Policy",
    "Portfolio",
    "PortfolioEstimate",
    "Quote",
    "Report",
    "RequestError",
    "SideQuote",
    "Simulation",
    "SolveError",
    "Summary",
    "Table",
    "TableError",
    "TrailingVolatility",
    "__version__",
    "backtest",
    "calibrate",
    "clients",
    "estimate_portfolio",
    "report",
    "simulate",
    "solve",
]

_HOMES = {
    "lastlook.config": ("Config",),
    "lastlook.errors": (
        "ConfigError",
        "LastlookError",
        "LogError",
        "RequestError",
        "SolveError",
        "TableError",
    ),
    "lastlook.policy": ("Policy",),
    "lastlook.portfolio": ("Portfolio",),
    "lastlook.results": ("Decision", "Hedge", "Ladders", "Level", "Quote", "SideQuote"),
    "lastlook.table": ("Summary", "Table"),
    "lastlook.volatility": ("TrailingVolatility",),
    "lastlook_precompute.backtest": ("Backtest", "backtest"),
    "lastlook_precompute.calibrate": ("Calibration", "calibrate"),
    "lastlook_precompute.clients.result": ("ClientReport",),
    "lastlook_precompute.clients.run": ("clients",),
    "lastlook_precompute.estimate_portfolio": ("PortfolioEstimate", "estimate_portfolio"),
    "lastlook_precompute.figures.report": ("Report", "report"),
    "lastlook_precompute.simulate": ("Simulation", "simulate"),
    "lastlook_precompute.solver.solve": ("solve",),
}

if not TYPE_CHECKING:  # hidden, so that a type checker still flags a misspelt name

    def __getattr__(name: str) -> object:
        for module, names in _HOMES.items():
            if name in names:
                with needing_offline_libraries(f"lastlook.{name}"):
                    globals()[name] = getattr(import_module(module), name)
                return globals()[name]
        raise AttributeError(f"module 'lastlook' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
