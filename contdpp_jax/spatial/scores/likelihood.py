"""The density of a small pattern on a window: det(I - K) det L_X, with L = K (I - K)⁻¹.

The resolved part K₀ of a ``Split`` is treated on nodes that cover the whole window. Near the
existence limit I - K₀ is singular, though the density is not. So the points are eliminated first,
which leaves the chance that the process given them has no other point.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from contdpp_jax.numerics.arrays import has_repeat, pad_identity
from contdpp_jax.numerics.isotropic import cubic
from contdpp_jax.plumbing.pointset import PointSet
from contdpp_jax.spatial.scores.grid import Grid, Weights
from contdpp_jax.spatial.stationary.models import Model
from contdpp_jax.spatial.stationary.split import FAINT, Shares, Split, distances


class Trend(NamedTuple):
    """A trend divided by its peak, at three sets of locations.

    Attributes:
        points: The ``(m, n)`` values at the patterns' points.
        places: The values at the quadrature points of the grid or the blocks.
        survey: The values on the window's own rule. Blocks use ``places`` if this is None.
        faint: On the grid of a ``Focus``, flags for the ``points`` and the ``survey`` that say
            which lie on faint ground.
    """

    points: Array
    places: Array
    survey: Shares | None
    faint: tuple[Array, Array] | None = None


class _Kernels(NamedTuple):
    """The parts of the likelihood that all patterns share."""

    split: Split
    faint: Split | None  # The model on the faint ground of a focus.
    between: Array  # K₀ between the nodes.
    weights: Weights
    trace: Array  # The trace of K₀ on the window.


def log_densities(model: Model, grid: Grid, sets: PointSet, trend: Trend | None) -> Array:
    """Return the ``(m,)`` log densities of ``(m, n, d)`` sets, all in local units.

    With a trend, ``model`` must have the largest intensity.
    """
    shares = None if trend is None else trend.survey
    dim = grid.nodes.shape[1]
    faint = None
    if trend is not None and trend.faint is not None and shares is not None:
        least = 1e-9  # This keeps a root's gradient finite, if the trend is zero off its peak.
        values = jnp.where(trend.faint[1], shares.values / FAINT, 0) + least
        weak = model._scaled(1, dim, FAINT)
        faint = Split.of(weak, grid.transform, shares._replace(values=values), dim, is_faint=True)
        shares = shares._replace(values=jnp.where(trend.faint[1], 0, shares.values))
    split = Split.of(model, grid.transform, shares, dim)
    between = split.intensity * cubic(split.resolved, grid.rows)
    weights = grid.weights(None if trend is None else trend.places)
    kernels = _Kernels(split, faint, between, weights, weights.trace(between))

    def score(item: tuple[PointSet, Any, Any]) -> Array:
        return _log_density(kernels, grid, *item[0], *item[1:])

    items = sets, trend and trend.points, trend and trend.faint and trend.faint[0]
    if len(sets.mask) == 1:
        return score(jax.tree.map(lambda a: a[0], items))[None]
    return lax.map(jax.checkpoint(score), items)


def _log_density(
    kernels: _Kernels, grid: Grid, x: Array, mask: Array, trend: Array | None, is_faint: Array
) -> Array:
    """Return the log density of the rows of ``x`` in ``mask``, at which the trend is ``trend``.

    It is -inf if the points' matrix is singular within rounding, and NaN for an invalid input.
    """
    split = kernels.split
    t = jnp.ones(len(x), x.dtype) if trend is None else jnp.where(mask, trend, 1)
    matrix, rest = split.among(x, t)
    if kernels.faint is not None:
        weak = kernels.faint.among(x, jnp.where(is_faint, t / FAINT, 0))[1]
        is_alike = is_faint[:, None] == is_faint[None]
        rest = jnp.where(is_alike, jnp.where(is_faint[None], weak, rest), 0)
    matrix = pad_identity(matrix + rest, mask)
    # A first factorisation finds a singular matrix, whose NaN would reach a batch's gradient.
    is_regular = (jnp.diag(jnp.linalg.cholesky(lax.stop_gradient(matrix))) > 0).all()
    is_regular &= ~has_repeat(x, mask) & (t > 0).all()
    mask &= is_regular
    root = jnp.linalg.cholesky(pad_identity(matrix, mask))

    across = split.resolved_at(distances(x, grid.nodes))
    across = solve_triangular(root, jnp.where(mask[:, None], across, 0), lower=True)
    conditioned = kernels.between - split.intensity * (across.T @ across)
    count = mask.sum(dtype=x.dtype)
    if kernels.faint is None:
        plain = split.plain_terms(count, grid.area, grid.lost)
    else:
        on_faint = (mask & is_faint).sum(dtype=x.dtype)
        plain = split.plain_terms(count - on_faint, grid.area, grid.lost[0])
        plain += kernels.faint.plain_terms(on_faint, grid.area, grid.lost[1])
        plain -= on_faint * math.log(FAINT)
    value = (
        plain
        + jnp.log(jnp.where(mask, t, 1) * jnp.diag(root) ** 2).sum()
        + (kernels.weights.log_void(conditioned) + kernels.trace)
    )
    is_invalid = jnp.isnan(x).any() | jnp.isnan(split.void) | ~(t >= 0).all()
    return jnp.where(is_invalid, jnp.nan, jnp.where(is_regular, value, -jnp.inf))
