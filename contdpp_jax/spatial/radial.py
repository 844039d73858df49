"""From a function of frequency to a table over distance, by a fixed matrix."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from contdpp_jax.numerics.isotropic import ball, mean_wave
from contdpp_jax.numerics.quadrature import reference_rule, to_legendre
from contdpp_jax.spatial.models import Model

_ORDER = 8  # Nodes in a panel of frequencies, over which the longest distance turns once.
_HALVINGS = 6  # Of the first panel: a long-tailed correlation has a cusp at frequency 0.
_GROWTH, _WIDENING = 0.15, 56  # Beyond the band, panels widen by this share, this many times.
_PER_WAVE = 12  # Distances in the table for each of the band's shortest waves.
_RATIO, _CLOSEST = 0.125, -14.0  # Near 0 they are geometric, with this step and start in the log.
_ZEROS = 4  # Rows after the last distance, so that a cubic is zero beyond it.


def panels(model: Model, edges: Array, dim: int) -> tuple[Array, Array, Array]:
    """Frequencies and volumes ``(panels, order)`` of a Gauss rule on the shells between ``edges``.

    Each shell ends where the model's band does. The third result is the share of it that is left.
    """
    nodes, weights = reference_rule(_ORDER)
    low, widths = edges[:-1, None], jnp.diff(edges)[:, None]
    band = model._band(dim)
    left = (
        jnp.ones_like(low) if band is None else jnp.clip((band / model.alpha - low) / widths, 0, 1)
    )
    frequencies = low + left * widths * ((1 + nodes[None]) / 2)
    surfaces = dim * ball(dim) * frequencies ** (dim - 1)
    return frequencies, left * widths * (weights[None] / 2) * surfaces, left


class Transform(NamedTuple):
    """The Fourier transform of isotropic functions, exact within ``band`` out to the last radius.

    Beyond the band the panels widen, and a wave is faded out at distances where its panel could
    not follow it.
    """

    band: Array
    edges: Array  # Of the panels.
    radii: Array
    waves: Array  # (radii, panels · order)

    @staticmethod
    def of(band: float, turns: int, dim: int) -> "Transform":
        """In NumPy, for distances up to ``turns`` of the band's shortest waves."""
        width = band / turns
        widened = width / _GROWTH * ((1 + _GROWTH) ** np.arange(1, _WIDENING + 1) - 1)
        inner = np.append(0.5 ** np.arange(_HALVINGS, 0, -1), np.arange(1, turns + 1))
        edges = np.concatenate([[0], width * inner, band + widened])
        nodes = (1 + np.polynomial.legendre.leggauss(_ORDER)[0]) / 2
        frequencies = (edges[:-1, None] + np.diff(edges)[:, None] * nodes).ravel()
        steps = np.arange(round(-_CLOSEST / _RATIO) + _PER_WAVE * turns + _ZEROS)
        radii = np.logaddexp(0, _CLOSEST + _RATIO * steps) / (_RATIO * _PER_WAVE * band)
        blur = np.outer(radii, _GROWTH * np.maximum(frequencies - band, 0) / 2)
        waves = mean_wave(2 * np.pi * np.outer(radii, frequencies), dim) * np.exp(-(blur**4))
        return Transform(band, edges, radii, waves)  # type: ignore[arg-type]

    def __call__(self, masses: Array, left: Array) -> Array:
        """``(radii, m)`` from ``(panels, order, m)`` values times the volumes of ``panels``."""
        nodes = reference_rule(_ORDER)[0]
        t = left * (1 + nodes[None]) - 1
        series = [jnp.ones_like(t), t]
        for n in range(2, _ORDER):
            series.append((2 * n - 1) / n * t * series[-1] - (n - 1) / n * series[-2])
        # A shortened panel's masses move to the whole panel's nodes, with the same moments.
        moved = jnp.einsum("npq,nj,pqm->pjm", jnp.stack(series), to_legendre(_ORDER), masses)
        return self.waves @ moved.reshape(-1, masses.shape[-1])

    def rows(self, distances: Array | np.ndarray, xp: object = jnp) -> Array:
        """Where ``distances`` fall among the radii."""
        x = xp.maximum(distances * (_RATIO * _PER_WAVE * self.band), math.exp(_CLOSEST))  # type: ignore[attr-defined]
        return (x + xp.log(-xp.expm1(-x)) - _CLOSEST) / _RATIO  # type: ignore[attr-defined]


def cut_off(table: Array) -> Array:
    """``table``, made zero beyond its last radius."""
    return jnp.pad(table, [(0, _ZEROS)] + [(0, 0)] * (table.ndim - 1))
