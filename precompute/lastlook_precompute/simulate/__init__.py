"""Monte Carlo of a stored table. It shares no code with the solver, and so can check it."""

from lastlook_precompute.simulate.result import SimulatedPair, SimulatedTier, Simulation
from lastlook_precompute.simulate.run import simulate

__all__ = ["SimulatedPair", "SimulatedTier", "Simulation", "simulate"]
