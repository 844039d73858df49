"""Observation windows: their geometry on the host, and the arrays that compiled code needs."""
