"""The Fourier transform of an isotropic function, from frequencies to a table over distance.

The transform is one fixed matrix, so it is cheap and differentiable. Frequencies are integrated by
Gauss rules on *panels*, which are spherical shells. Up to the frequency ``band``, a panel is so
narrow that the wave at the longest distance goes through only one period across it.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from contdpp_jax.numerics.isotropic import ball, mean_wave
from contdpp_jax.numerics.quadrature import reference_rule, to_legendre
from contdpp_jax.spatial.stationary.models import Model

# The number of Gauss nodes in a panel.
_ORDER = 8
# The table has this many distances in each wavelength of the band's highest frequency.
_PER_WAVE = 12
# Near 0 the distances are geometric, and this is the step in their logarithm.
_RATIO = 0.125
# That logarithm starts from this value.
_CLOSEST = -14.0
# A table ends with this many rows of zeros, so that cubic interpolation gives zero beyond it.
_ZEROS = 4


def panels(model: Model, edges: Array, dim: int) -> tuple[Array, Array, Array]:
    """Return a Gauss rule on the shells of frequency between ``edges``.

    If the model's spectral density is zero beyond some frequency, the shells are cut off there.

    Returns:
        The ``(panels, order)`` frequencies, their weights as volumes, and the ``(panels, 1)`` share
        of each shell's width that is kept.
    """
    nodes, weights = reference_rule(_ORDER)
    low = edges[:-1, None]
    widths = jnp.diff(edges)[:, None]
    band = model._band(dim)
    if band is None:
        kept = jnp.ones_like(low)
    else:
        kept = jnp.clip((band / model.alpha - low) / widths, 0, 1)
    frequencies = low + kept * widths * ((1 + nodes[None]) / 2)
    surfaces = dim * ball(dim) * frequencies ** (dim - 1)
    return frequencies, kept * widths * (weights[None] / 2) * surfaces, kept


class Transform(NamedTuple):
    """The Fourier transform of isotropic functions, exact within ``band`` out to the last radius.

    Beyond the band the panels widen, and a wave is faded out at distances where its panel could not
    resolve it.

    Attributes:
        band: The highest frequency that is transformed exactly.
        edges: The frequencies between which the panels lie.
        radii: The distances of the table.
        waves: ``(radii, panels · order)`` plane waves, averaged over their directions.
    """

    band: Array
    edges: Array
    radii: Array
    waves: Array

    @staticmethod
    def of(band: float, periods: int, dim: int) -> "Transform":
        """Build the transform in NumPy, for distances up to ``periods`` / ``band``."""
        # The first panel is halved this many times, since a long-tailed correlation has a cusp at
        # frequency 0.
        halvings = 6
        # Beyond the band there are ``outer_panels`` more, each wider than the last by ``growth``.
        growth = 0.15
        outer_panels = 56
        width = band / periods
        widened = width / growth * ((1 + growth) ** np.arange(1, outer_panels + 1) - 1)
        inner = np.append(0.5 ** np.arange(halvings, 0, -1), np.arange(1, periods + 1))
        edges = np.concatenate([[0], width * inner, band + widened])
        nodes = (1 + np.polynomial.legendre.leggauss(_ORDER)[0]) / 2
        frequencies = (edges[:-1, None] + np.diff(edges)[:, None] * nodes).ravel()
        steps = np.arange(round(-_CLOSEST / _RATIO) + _PER_WAVE * periods + _ZEROS)
        radii = np.logaddexp(0, _CLOSEST + _RATIO * steps) / (_RATIO * _PER_WAVE * band)
        fading = np.outer(radii, growth * np.maximum(frequencies - band, 0) / 2)
        waves = mean_wave(2 * np.pi * np.outer(radii, frequencies), dim) * np.exp(-(fading**4))
        return Transform(band, edges, radii, waves)  # type: ignore[arg-type]

    def __call__(self, masses: Array, kept: Array) -> Array:
        """Transform m functions at once, and return their ``(radii, m)`` tables.

        ``masses`` holds their ``(panels, order, m)`` values, times the volumes from ``panels``.
        ``kept`` is the third result of ``panels``.
        """
        nodes = reference_rule(_ORDER)[0]
        t = kept * (1 + nodes[None]) - 1
        legendre = [jnp.ones_like(t), t]
        for n in range(2, _ORDER):
            legendre.append((2 * n - 1) / n * t * legendre[-1] - (n - 1) / n * legendre[-2])
        # A shortened panel's masses move to the whole panel's nodes, with the same moments.
        moved = jnp.einsum("npq,nj,pqm->pjm", jnp.stack(legendre), to_legendre(_ORDER), masses)
        return self.waves @ moved.reshape(-1, masses.shape[-1])

    def rows(self, distances: Array | np.ndarray, xp: object = jnp) -> Array:
        """Return the fractional row of the table at which each of ``distances`` falls."""
        x = xp.maximum(distances * (_RATIO * _PER_WAVE * self.band), math.exp(_CLOSEST))  # type: ignore[attr-defined]
        return (x + xp.log(-xp.expm1(-x)) - _CLOSEST) / _RATIO  # type: ignore[attr-defined]


def cut_off(table: Array) -> Array:
    """Append rows of zeros to a table, so that it is zero beyond its last radius."""
    return jnp.pad(table, [(0, _ZEROS)] + [(0, 0)] * (table.ndim - 1))
