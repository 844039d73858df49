"""The classical ensembles of random matrix theory, and the multivariate Jacobi ensemble.

Each is a random set of exactly n points that repel, with an exact sampler and an exact density.
"""

from contdpp_jax.ensembles.beta import Circular, Hermite, Jacobi, Laguerre
from contdpp_jax.ensembles.multivariate import MultivariateJacobi
from contdpp_jax.ensembles.planar import Ginibre, Spherical

__all__ = [
    "Circular",
    "Ginibre",
    "Hermite",
    "Jacobi",
    "Laguerre",
    "MultivariateJacobi",
    "Spherical",
]
