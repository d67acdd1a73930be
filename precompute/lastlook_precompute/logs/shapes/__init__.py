"""Reducing the layouts that logs come in to one row for each tick, quote or request."""
