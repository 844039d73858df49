"""A *patch*: an orthonormal basis for the band-limited functions on a small box.

On each axis the basis is the eigenfunctions of a Gaussian kernel, which come in the order of their
frequencies. Of their products, those with a large eigenvalue are kept, and they fill a round band.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from contdpp_jax.spatial.stationary.split import Split
from contdpp_jax.windows.region import tensor_grid


class Axis(NamedTuple):
    """Functions on [0, side]: sums of Gaussian bumps of one ``width``, at ``centres``."""

    centres: Any
    width: Any
    coefficients: Any  # (centres, functions)

    def __call__(self, x: Any, xp: Any = jnp) -> Any:
        """Evaluate the functions at ``(n,)`` coordinates, as ``(n, functions)``."""
        return xp.exp(-(((x[:, None] - self.centres[None]) / self.width) ** 2)) @ self.coefficients


class Patch(NamedTuple):
    """A basis of m functions, on a box with one corner at 0. It is built in NumPy.

    Attributes:
        axes: The functions on each axis.
        kept: ``(d, m)`` indices, which give each basis function's factor on each axis.
        entries: ``(m, m)`` flat indices of each pair of basis functions, among all pairs of
            products.
        lags: The lengths of the differences between two points, on a tensor grid of Gauss nodes.
        overlaps: For each axis, the ``(lags, functions²)`` cross-correlation of each two functions,
            times the lag's Gauss weight.
    """

    axes: tuple[Axis, ...]
    kept: Any
    entries: Any
    lags: Any
    overlaps: tuple[Any, ...]

    @staticmethod
    def of(sides: Any, band: float, depth: float) -> "Patch":
        """Build the basis for frequencies up to ``band``, with eigenvalues down to exp(-depth)."""
        per_axis = (_on_axis(side, band, depth) for side in sides)
        axes, values, lags, overlaps = zip(*per_axis, strict=True)
        sizes = [len(v) for v in values]
        eigenvalues = tensor_grid(list(values)).prod(1).reshape(sizes)
        kept = np.argwhere(eigenvalues > math.exp(-depth)).T
        pairs = [
            factors[:, None] * size + factors for factors, size in zip(kept, sizes, strict=True)
        ]
        entries = np.ravel_multi_index(pairs, np.square(sizes))
        lengths = np.linalg.norm(tensor_grid(list(lags)), axis=1).reshape([len(u) for u in lags])
        return Patch(axes, kept.astype(np.int32), entries.astype(np.int32), lengths, overlaps)

    def __call__(self, x: Array) -> Array:
        """Evaluate the basis at ``(n, d)`` points, as ``(n, m)``."""
        factors = (axis(x[:, a])[:, self.kept[a]] for a, axis in enumerate(self.axes))
        return math.prod(factors)  # type: ignore[return-value, arg-type]

    def kernel(self, split: Split) -> Array:
        """Return the ``(m, m)`` matrix of the resolved kernel K₀ in this basis."""
        return self.matrix(split.intensity * split.resolved_at(self.lags), self.overlaps)

    def matrix(self, values: Array, pairs: tuple[Array, ...]) -> Array:
        """Contract ``values`` on a tensor grid with a table for each axis, to an ``(m, m)`` matrix.

        Each table in ``pairs`` is ``(nodes, functions²)``, with a column for each two functions.
        """
        for table in pairs:
            values = jnp.tensordot(values, table, (0, 0))
        return values.ravel().at[self.entries].get(mode="promise_in_bounds", unique_indices=True)


def gauss_rule(length: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return ``count`` Gauss-Legendre nodes on [0, ``length``], and their weights."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) * length / 2, weights * length / 2


def _on_axis(
    side: float, band: float, depth: float
) -> tuple[Axis, np.ndarray, np.ndarray, np.ndarray]:
    """Return one axis's functions, their eigenvalues over the largest, its lags and overlaps."""
    fall = 5.0  # The Gaussian's spectrum has fallen by the factor exp(-fall) at the band's edge.
    width = math.sqrt(fall) / (math.pi * band)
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
