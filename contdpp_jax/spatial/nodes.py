"""Nodes that carry a window's band-limited functions, and the matrix of weights between them.

A function f of the band is interpolated as Σ f(z_j) s_j(x), so ∫ f g = f(z)ᵀ G g(z) with
G = ∫ s sᵀ. The nodes then need only resolve f and g. Those of a quadrature rule must resolve the
product as well, and fit the edge, which takes three times as many.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from contdpp_jax.windows.region import Region

# The densest packings. A lattice whose reciprocal is one needs the fewest nodes for a round band.
_PACKINGS = {
    1: np.eye(1),
    2: np.array([[1, 0], [0.5, 0.75**0.5]]),
    3: (1 - np.eye(3)) / 2**0.5,
}
# Lengths are in half waves of the band's edge.
_WIDTH = 1.15  # The scale of the Gaussian kernel that interpolates.
_CELL, _ORDER = 2.2, 5  # The rule that integrates G.
_CLEAR, _STRIP, _SPARSE = 0.3, 1.5, 0.3  # The lattice's margin; the depth and spacing of the rest.
_RESIDUAL = 2e-3  # Nodes are added near the edge until the kernel's variance is below this there.
_PATCH, _REACH = 3072, 6.0  # Edge places factorised at once; the widths around them that matter.
_NEGLIGIBLE = 1e-13
_AT_ONCE = 1024  # Points of the rule.


class Nodes(NamedTuple):
    """``points`` z, and a finer rule of ``places`` and ``weights`` to integrate by."""

    points: np.ndarray
    places: np.ndarray
    weights: np.ndarray
    width: float

    @staticmethod
    def of(region: Region, band: float) -> "Nodes":
        """A lattice inside, and near the edge the pivots of a Cholesky factorisation."""
        half = 0.5 / band
        places, weights = region.rule(_CELL * half, _ORDER)
        reciprocal = _PACKINGS[region.dim] / half
        lattice = np.unique(np.round(places @ reciprocal.T) + 0, axis=0) @ linalg.inv(reciprocal).T
        lattice = lattice[region.is_deep(lattice, _CLEAR * half)]
        strip = places[~region.is_deep(places, _STRIP * half)]
        strip = strip[np.argsort(region.is_deep(strip, _CLEAR * half), kind="stable")]
        strip = strip[np.unique(np.round(strip / (_SPARSE * half)) + 0, True, axis=0)[1]]
        width = _WIDTH * half
        points = lattice
        for patch in _patches(strip):
            points = np.vstack([points, _pivots(points, patch, width)])
        return Nodes(points, places, weights, width)

    def cardinal(self) -> Iterator[np.ndarray]:
        """√weight · s at the rule's places, some rows at a time."""
        inverse = inverse_of(_kernel(self.points, self.points, self.width))[0]
        for rows in np.array_split(
            np.arange(len(self.places)), math.ceil(len(self.places) / _AT_ONCE)
        ):
            values = _kernel(self.places[rows], self.points, self.width)
            near = values.max(0) > _NEGLIGIBLE
            yield np.sqrt(self.weights[rows, None]) * values[:, near] @ inverse[near]


def inverse_of(matrix: np.ndarray) -> tuple[np.ndarray, float]:
    """The inverse of a positive definite matrix, and the matrix's log determinant."""
    root = linalg.cholesky(matrix, lower=True)
    lower = np.tril(linalg.lapack.dpotri(root, lower=True)[0])
    return lower + np.tril(lower, -1).T, 2 * float(np.log(np.diag(root)).sum())


def _patches(x: np.ndarray) -> list[np.ndarray]:
    """Compact parts of ``x``, each small enough for a dense matrix."""
    if len(x) <= _PATCH:
        return [x]
    ordered = x[np.argsort(x[:, np.ptp(x, axis=0).argmax()], kind="stable")]
    return [patch for half in np.array_split(ordered, 2) for patch in _patches(half)]


def _pivots(points: np.ndarray, patch: np.ndarray, width: float) -> np.ndarray:
    """The places of ``patch`` to add to ``points``, so that they explain all the others."""
    outside = np.maximum(patch.min(0) - points, points - patch.max(0))
    near = points[outside.max(1) < _REACH * width]
    root = linalg.cholesky(_kernel(near, near, width), lower=True)
    known = linalg.solve_triangular(root, _kernel(near, patch, width), lower=True)
    residual = _kernel(patch, patch, width) - known.T @ known
    if residual.diagonal().max() < _RESIDUAL:  # LAPACK always takes its first pivot.
        return patch[:0]
    _, pivots, rank, _ = linalg.lapack.dpstrf(residual, tol=_RESIDUAL, overwrite_a=True)
    return patch[pivots[:rank] - 1]


def _kernel(x: np.ndarray, y: np.ndarray, width: float) -> np.ndarray:
    """Far values are cut to zero, since subnormal numbers would slow every product."""
    exponents = cdist(x, y, "sqeuclidean") / (-2 * width**2)
    return np.exp(exponents, out=np.zeros_like(exponents), where=exponents > -60)
