"""Nodes that interpolate band-limited functions on a window, and the weights between them.

A function f of the band is interpolated from the nodes z as Σ f(z_j) s_j(x), where the s_j are the
*cardinal* functions. So ∫ f g = f(z)ᵀ G g(z), with G = ∫ s sᵀ, and the nodes need only resolve f
and g. Those of a quadrature rule must also resolve the product and fit the window's edge, which
takes three times as many.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from contdpp_jax.windows.region import Region

# The scale of the Gaussian kernel that interpolates, in halves of the band's shortest wavelength.
_KERNEL_SCALE = 1.15


class Nodes(NamedTuple):
    """Interpolation nodes, and a finer quadrature rule by which G is integrated.

    Attributes:
        points: The ``(nodes, d)`` nodes z.
        places: The ``(locations, d)`` points of the quadrature rule.
        weights: The weights of that rule.
        width: The scale of the Gaussian kernel that interpolates.
    """

    points: np.ndarray
    places: np.ndarray
    weights: np.ndarray
    width: float

    @staticmethod
    def of(region: Region, band: float) -> "Nodes":
        """Choose a lattice inside the region, and Cholesky pivots near its edge."""
        # The densest packing in each dimension. A lattice whose reciprocal is such a packing needs
        # the fewest nodes for a round band.
        packings = {
            1: np.eye(1),
            2: np.array([[1, 0], [0.5, 0.75**0.5]]),
            3: (1 - np.eye(3)) / 2**0.5,
        }
        order = 5  # The order of the quadrature rule.
        # The next four lengths are in units of ``half``, half the band's shortest wavelength.
        cell = 2.2  # The side of a cell of the quadrature rule.
        margin = 0.3  # The lattice keeps this far from the edge.
        strip_depth = 1.5  # Candidates for more nodes lie within this distance of the edge.
        strip_spacing = 0.3  # They are thinned to about this spacing.

        half = 0.5 / band
        places, weights = region.rule(cell * half, order)
        reciprocal = packings[region.dim] / half
        lattice = np.unique(np.round(places @ reciprocal.T) + 0, axis=0) @ linalg.inv(reciprocal).T
        lattice = lattice[region.is_deep(lattice, margin * half)]
        strip = places[~region.is_deep(places, strip_depth * half)]
        strip = strip[np.argsort(region.is_deep(strip, margin * half), kind="stable")]
        strip = strip[np.unique(np.round(strip / (strip_spacing * half)) + 0, True, axis=0)[1]]
        return Nodes(lattice, places, weights, _KERNEL_SCALE * half)._extended(strip)

    @staticmethod
    def among(places: np.ndarray, weights: np.ndarray, band: float) -> "Nodes":
        """Choose Cholesky pivots among the points of a rule, which may cover any ground."""
        return Nodes(places[:1], places, weights, _KERNEL_SCALE / 2 / band)._extended(places)

    def _extended(self, candidates: np.ndarray) -> "Nodes":
        points = self.points
        for patch in _patches(candidates):
            points = np.vstack([points, _pivots(points, patch, self.width)])
        return self._replace(points=points)

    def cardinal(self) -> Iterator[np.ndarray]:
        """Yield √weight · s at the quadrature points, as chunks of ``(locations, nodes)``."""
        at_once = 1024  # The most quadrature points in a chunk.
        negligible = 1e-13  # A node is skipped if its kernel is below this throughout a chunk.
        inverse = inverse_of(_kernel(self.points, self.points, self.width))[0]
        chunks = math.ceil(len(self.places) / at_once)
        for rows in np.array_split(np.arange(len(self.places)), chunks):
            values = _kernel(self.places[rows], self.points, self.width)
            near = values.max(0) > negligible
            yield np.sqrt(self.weights[rows, None]) * values[:, near] @ inverse[near]


def inverse_of(matrix: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the inverse of a positive definite matrix, and the matrix's log determinant."""
    root = linalg.cholesky(matrix, lower=True)
    lower = np.tril(linalg.lapack.dpotri(root, lower=True)[0])
    return lower + np.tril(lower, -1).T, 2 * float(np.log(np.diag(root)).sum())


def _patches(x: np.ndarray) -> list[np.ndarray]:
    """Split the points ``x`` into compact groups, each small enough for a dense matrix."""
    most_points = 3072  # The largest group that is factorised at once.
    if len(x) <= most_points:
        return [x]
    ordered = x[np.argsort(x[:, np.ptp(x, axis=0).argmax()], kind="stable")]
    return [patch for half in np.array_split(ordered, 2) for patch in _patches(half)]


def _pivots(points: np.ndarray, patch: np.ndarray, width: float) -> np.ndarray:
    """Return the candidates in ``patch`` to add to the nodes ``points``.

    They are the pivots of a Cholesky factorisation of the kernel, conditioned on those nodes.
    """
    tolerance = 2e-3  # Nodes are added until the residual variance is below this at each candidate.
    reach = 6.0  # Only the nodes within this many widths of the patch matter.
    outside = np.maximum(patch.min(0) - points, points - patch.max(0))
    near = points[outside.max(1) < reach * width]
    root = linalg.cholesky(_kernel(near, near, width), lower=True)
    known = linalg.solve_triangular(root, _kernel(near, patch, width), lower=True)
    residual = _kernel(patch, patch, width) - known.T @ known
    if residual.diagonal().max() < tolerance:  # LAPACK always takes its first pivot.
        return patch[:0]
    _, pivots, rank, _ = linalg.lapack.dpstrf(residual, tol=tolerance, overwrite_a=True)
    return patch[pivots[:rank] - 1]


def _kernel(x: np.ndarray, y: np.ndarray, width: float) -> np.ndarray:
    """Return the Gaussian kernel between the rows of ``x`` and of ``y``.

    Far values are cut to zero, since subnormal numbers would slow every product.
    """
    exponents = cdist(x, y, "sqeuclidean") / (-2 * width**2)
    return np.exp(exponents, out=np.zeros_like(exponents), where=exponents > -60)
