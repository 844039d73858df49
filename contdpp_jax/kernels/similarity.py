"""Similarities k(x, y): which points repel each other."""

from contdpp_jax.kernels.similarities.base import SeparableSimilarity, Similarity
from contdpp_jax.kernels.similarities.families import (
    Cauchy,
    Gaussian,
    Laplacian,
    Linear,
    Polynomial,
)
from contdpp_jax.kernels.similarities.radial import Matern, RationalQuadratic
from contdpp_jax.kernels.similarities.wrappers import Function, Warped

__all__ = [
    "Cauchy",
    "Function",
    "Gaussian",
    "Laplacian",
    "Linear",
    "Matern",
    "Polynomial",
    "RationalQuadratic",
    "SeparableSimilarity",
    "Similarity",
    "Warped",
]
