"""Frozen, checked descriptions of a problem, which any discretisation can read."""
