"""Similarities k(x, y), which say which points of a process repel each other.

Where k(x, x) = 1, the similarity multiplies the density of a pair of points by 1 - k(x, y)². So
points with k near 1 are seldom drawn together, and points with k near 0 barely affect each other.
"""

from contdpp_jax.kernels.similarities.base import Similarity
from contdpp_jax.kernels.similarities.embedded import Cosine, Equal, Periodic
from contdpp_jax.kernels.similarities.families import (
    Cauchy,
    Gaussian,
    Laplacian,
    Linear,
    Polynomial,
)
from contdpp_jax.kernels.similarities.radial import Matern, RationalQuadratic
from contdpp_jax.kernels.similarities.scaled import SeparableSimilarity
from contdpp_jax.kernels.similarities.wrappers import Function, Warped

__all__ = [
    "Cauchy",
    "Cosine",
    "Equal",
    "Function",
    "Gaussian",
    "Laplacian",
    "Linear",
    "Matern",
    "Periodic",
    "Polynomial",
    "RationalQuadratic",
    "SeparableSimilarity",
    "Similarity",
    "Warped",
]
