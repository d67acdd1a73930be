"""Replaying ticks through the served policy and its rivals, with simulated clients."""

from lastlook_precompute.backtest.result import Backtest
from lastlook_precompute.backtest.run import backtest

__all__ = ["Backtest", "backtest"]
