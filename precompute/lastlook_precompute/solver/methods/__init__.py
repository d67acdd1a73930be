"""The ways to solve the equation: stationary or over a horizon, with caps, tiers and so on."""
