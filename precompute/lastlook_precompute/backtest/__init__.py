"""Replaying real ticks through the served policy and its rivals, with simulated clients."""

from precompute.backtest.result import Backtest
from precompute.backtest.run import backtest

__all__ = ["Backtest", "backtest"]
