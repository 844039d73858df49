"""An orthonormal basis for the band-limited functions on a small box.

On each axis it is the eigenfunctions of a Gaussian kernel, which come in the order of their
frequencies. Of their products, those with a large eigenvalue are kept, and they fill a round band.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from contdpp_jax.spatial.split import Split
from contdpp_jax.windows.region import tensor_grid

_FALL = 5.0  # The Gaussian's spectrum falls by exp(-_FALL) at the edge of the band.


class Axis(NamedTuple):
    """Functions on [0, side]: sums of Gaussian bumps of one ``width``, at ``centres``."""

    centres: Any
    width: Any
    coefficients: Any  # (centres, functions)

    def __call__(self, x: Any, xp: Any = jnp) -> Any:
        """At ``(n,)`` coordinates, as ``(n, functions)``."""
        return xp.exp(-(((x[:, None] - self.centres[None]) / self.width) ** 2)) @ self.coefficients


class Patch(NamedTuple):
    """The basis on the box from 0 to its sides. It is built in NumPy."""

    axes: tuple[Axis, ...]
    kept: Any  # (d, m): the factors of each function.
    entries: Any  # (m, m): where each pair of functions is, among all pairs of products.
    lags: Any  # The distances on a tensor grid of differences between two points.
    overlaps: tuple[Any, ...]  # (lags, functions²): each pair's correlation, times a Gauss weight.

    @staticmethod
    def of(sides: Any, band: float, depth: float) -> "Patch":
        """For frequencies up to ``band``, with the eigenvalues down to exp(-``depth``)."""
        axes, values, lags, overlaps = zip(
            *(_on_axis(side, band, depth) for side in sides), strict=True
        )
        sizes = [len(v) for v in values]
        kept = np.argwhere(tensor_grid(list(values)).prod(1).reshape(sizes) > math.exp(-depth)).T
        pairs = [
            factors[:, None] * size + factors for factors, size in zip(kept, sizes, strict=True)
        ]
        entries = np.ravel_multi_index(pairs, np.square(sizes))
        lengths = np.linalg.norm(tensor_grid(list(lags)), axis=1).reshape([len(u) for u in lags])
        return Patch(axes, kept.astype(np.int32), entries.astype(np.int32), lengths, overlaps)

    def __call__(self, x: Array) -> Array:
        """The functions at ``(n, d)`` points, as ``(n, m)``."""
        factors = (axis(x[:, a])[:, self.kept[a]] for a, axis in enumerate(self.axes))
        return math.prod(factors)  # type: ignore[return-value, arg-type]

    def kernel(self, split: Split) -> Array:
        """The ``(m, m)`` matrix of K₀ on the box."""
        return self.matrix(split.intensity * split.resolved_at(self.lags), self.overlaps)

    def matrix(self, values: Array, pairs: tuple[Array, ...]) -> Array:
        """The sum of ``values`` on a tensor grid, times each axis's table of ``pairs`` there."""
        for table in pairs:
            values = jnp.tensordot(values, table, (0, 0))
        return values.ravel().at[self.entries].get(mode="promise_in_bounds", unique_indices=True)


def gauss_rule(length: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes and weights on [0, ``length``]."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) * length / 2, weights * length / 2


def _on_axis(
    side: float, band: float, depth: float
) -> tuple[Axis, np.ndarray, np.ndarray, np.ndarray]:
    """The functions, their eigenvalues, and the lags with their overlaps."""
    width = math.sqrt(_FALL) / (math.pi * band)
    count = math.ceil(3 * side / width) + 4
    x, weights = gauss_rule(side, count)
    roots = np.sqrt(weights)
    values, vectors = np.linalg.eigh(roots[:, None] * Axis(x, width, np.diag(roots))(x, np))
    is_kept = values > math.exp(-depth) * values[-1]
    axis = Axis(x, width, (roots[:, None] * vectors)[:, is_kept] / values[is_kept])
    overlaps = []
    for lag, weight in zip(x, weights, strict=True):
        at, shares = gauss_rule(side - lag, count)
        one_way = (weight * shares[:, None] * axis(at, np)).T @ axis(at + lag, np)
        overlaps.append((one_way + one_way.T).ravel())
    return axis, values[is_kept] / values[-1], x, np.array(overlaps)
