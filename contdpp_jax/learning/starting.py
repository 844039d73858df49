"""Where a fit starts: a similarity scale at which the likelihood is finite and not flat.

If the scale is far below the spacing of the points, no pair repels, and the likelihood is flat in
the scale. If it is far above, a pattern's matrix is singular. ``near_the_data`` mends the first
case, and ``narrowings`` the second.
"""

from collections.abc import Iterator

import jax
import numpy as np
from scipy.spatial import KDTree

from contdpp_jax.kernels.kernel import Kernel
from contdpp_jax.kernels.leaves import named_leaves
from contdpp_jax.kernels.similarity import Periodic
from contdpp_jax.learning.parameters import Coordinates
from contdpp_jax.learning.patterns import Patterns
from contdpp_jax.plumbing.module import replace

NO_START = (
    "The likelihood or its gradient is not finite at the start: the similarity is far too wide or "
    "too narrow for these points, or a marginal kernel has an eigenvalue above 1. Start from a "
    "scale near half the distance between neighbours."
)

# The leaves that can set a similarity's width.
_WIDTHS = ("similarity.scale", "similarity.cov")

# When neighbours are this many scales apart, no pair repels and the likelihood is flat.
_FLAT_SPACING = 8

# A start with such a flat likelihood is widened until neighbours are this many scales apart.
_START_SPACING = 3


def near_the_data(coordinates: Coordinates, data: Patterns) -> Coordinates:
    """Widen the start's trained similarity scale, if it is far below the spacing of the points."""
    spacing = _spacing(coordinates.start, coordinates.names, data)
    if spacing < _FLAT_SPACING:
        return coordinates
    names = [name for name in _WIDTHS if name in coordinates.names]
    return _rescaled(coordinates, names, spacing / _START_SPACING)


def sees_no_pair(kernel: Kernel, names: tuple[str, ...], data: Patterns) -> bool:
    """Whether a trained scale is well below the distance of even the closest independent points.

    Among n independent points, that distance is about the usual spacing over √n. A fit stops there,
    because following the scale further down would take ever finer grids.
    """
    spacing = _spacing(kernel, names, data)
    return spacing > max(2 * _FLAT_SPACING, _START_SPACING * np.sum(data.mask) ** 0.5)


def _spacing(kernel: Kernel, names: tuple[str, ...], data: Patterns) -> float:
    """Return the median distance between nearest neighbours, in units of the trained scale.

    It is 0 if no length is trained, or if no pattern has two points.
    """
    sets = [x[mask] for x, mask in zip(np.asarray(data.points), data.mask, strict=True)]
    sets = [x for x in sets if len(x) > 1]
    name = next((name for name in _WIDTHS if name in names), None)
    if name is None or not sets or isinstance(kernel.similarity, Periodic):
        return 0.0
    width = np.asarray(named_leaves(kernel)[name])
    is_cov = name.endswith("cov")
    factor = np.linalg.cholesky(width) if is_cov else np.diag(np.broadcast_to(width, kernel.dim))
    whitened = [np.linalg.solve(factor, x.T).T for x in sets]
    return float(np.median(np.concatenate([KDTree(u).query(u, [2])[0] for u in whitened])))


def narrowings(coordinates: Coordinates) -> Iterator[Coordinates]:
    """Yield the start, and then starts with each trained similarity scale repeatedly halved."""
    most_tries = 12  # The search for a finite likelihood gives up after this many starts.
    names = [
        name
        for name in coordinates.names
        if name.startswith("similarity.") and name.endswith((".scale", ".cov"))
    ]
    for count in range(most_tries if names else 1):
        yield _rescaled(coordinates, names, 0.5**count)


def _rescaled(coordinates: Coordinates, names: list[str], factor: float) -> Coordinates:
    """Multiply the start's named scales by ``factor``, and its named covariances by the square."""
    leaves = named_leaves(coordinates.start)
    for name in names:
        leaves[name] = leaves[name] * factor ** (2 if name.endswith("cov") else 1)
    start = jax.tree.unflatten(jax.tree.structure(coordinates.start), leaves.values())
    return replace(coordinates, start=start)
