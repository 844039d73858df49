"""Measure how far a model's repulsion reaches, which decides how large a block must be.

A model is *local* if its points barely interact beyond a few spacings. Only a local model can be
scored in blocks, or drawn by a sweep.
"""

import jax.numpy as jnp
from jax import Array

from contdpp_jax.numerics.isotropic import ball
from contdpp_jax.spatial.stationary.models import Model

NOT_LOCAL = (
    "The model's correlation reaches too far for so many points, which are treated in "
    "neighbourhoods of a few spacings. Raise a Bessel model's sigma, lower a PowerExp's nu, lower "
    "alpha, or use a window with a few hundred points."
)


def unit_length(model: Model, dim: int) -> Array:
    """Return (∫ C)^(1/d), which is the spacing of the points on the existence limit."""
    return model.alpha * jnp.exp(model._log_volume(dim) / dim)


def far_mass(model: Model, distances: Array, dim: int) -> Array:
    """Return the mean number of neighbours that a point displaces beyond each of ``distances``.

    That is the intensity times the integral of C² outside a ball of that radius.
    """
    ratios = jnp.geomspace(1, 32, 256, dtype=distances.dtype)
    radii = distances[..., None] * ratios.reshape(*[1] * distances.ndim, -1)
    shells = dim * ball(dim) * radii**dim * jnp.log(ratios[1])
    return model.intensity * (shells * model._correlation(radii, dim) ** 2).sum(-1)
