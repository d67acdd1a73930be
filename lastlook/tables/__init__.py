"""Solved models, and their files."""
