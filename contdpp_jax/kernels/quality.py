"""Qualities q(x): where points like to be."""

from contdpp_jax.kernels.qualities.base import Quality, SeparableQuality
from contdpp_jax.kernels.qualities.families import Cauchy, Gaussian, Laplacian, Uniform
from contdpp_jax.kernels.qualities.image import Image
from contdpp_jax.kernels.qualities.points import Points
from contdpp_jax.kernels.qualities.polygon import Polygon
from contdpp_jax.kernels.qualities.sphere import Sphere
from contdpp_jax.kernels.qualities.wrappers import Density, Weighted

__all__ = [
    "Cauchy",
    "Density",
    "Gaussian",
    "Image",
    "Laplacian",
    "Points",
    "Polygon",
    "Quality",
    "SeparableQuality",
    "Sphere",
    "Uniform",
    "Weighted",
]
