"""Numerical tools that know nothing of DPPs: algebra, special functions and random streams."""
