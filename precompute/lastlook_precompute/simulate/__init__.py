"""Monte Carlo of a stored table. It shares no code with the solver, and so can check it."""

from precompute.simulate.result import Simulation
from precompute.simulate.run import simulate

__all__ = ["Simulation", "simulate"]
