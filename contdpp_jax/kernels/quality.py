"""Qualities q(x), which say where the points of a process tend to lie.

Apart from the repulsion between points, each has a density proportional to q², and not to q. Where
q is 0 there are no points. The quality also sets the dimension d of a point.
"""

from contdpp_jax.kernels.qualities.base import Quality, SeparableQuality
from contdpp_jax.kernels.qualities.families import Cauchy, Gaussian, Laplacian, Uniform
from contdpp_jax.kernels.qualities.image import Image
from contdpp_jax.kernels.qualities.points import Points
from contdpp_jax.kernels.qualities.polygon import Polygon
from contdpp_jax.kernels.qualities.product import Product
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
    "Product",
    "Quality",
    "SeparableQuality",
    "Sphere",
    "Uniform",
    "Weighted",
]
