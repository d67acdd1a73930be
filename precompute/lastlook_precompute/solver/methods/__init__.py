"""Solving the equation: in the long run or over a horizon, with tiers and caps, or roughly."""
