"""Measures of mixing, of distance between laws, and of how points are spread."""

from contdpp_jax.diagnostics.distance import Estimate, total_variation
from contdpp_jax.diagnostics.mixing import average_movement, ess_coefficient, split_rhat
from contdpp_jax.diagnostics.spatial import PairCorrelation, coverage, pair_correlation

__all__ = [
    "Estimate",
    "PairCorrelation",
    "average_movement",
    "coverage",
    "ess_coefficient",
    "pair_correlation",
    "split_rhat",
    "total_variation",
]
