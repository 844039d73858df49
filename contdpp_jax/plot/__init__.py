"""Matplotlib figures. Each function draws on ``ax``, or on a new Axes, and returns it.

Further keywords go to the Matplotlib call that each function names. Nothing here can be traced.
"""

from contdpp_jax.plot.applications import coverage, mixture, num_clusters, pose
from contdpp_jax.plot.processes import eigenvalues, intensity, pair_correlation, points, trace
from contdpp_jax.plot.spatial import envelope, summary_function, window

__all__ = [
    "coverage",
    "eigenvalues",
    "envelope",
    "intensity",
    "mixture",
    "num_clusters",
    "pair_correlation",
    "points",
    "pose",
    "summary_function",
    "trace",
    "window",
]
