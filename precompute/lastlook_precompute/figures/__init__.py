"""Figures of a solved model, for the paper's examples and for a user's report."""
