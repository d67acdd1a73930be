"""The HJB equation on a grid, and the long-run averages of a policy."""
