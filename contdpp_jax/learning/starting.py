"""Where a fit starts."""

from collections.abc import Iterator

import jax
import numpy as np
from scipy.spatial import KDTree

from contdpp_jax.kernels.kernel import Kernel
from contdpp_jax.kernels.leaves import named_leaves
from contdpp_jax.learning.parameters import Coordinates
from contdpp_jax.learning.patterns import Patterns
from contdpp_jax.numerics.module import replace

NO_START = (
    "The likelihood or its gradient is not finite at the start: the similarity is far too wide or "
    "too narrow for these points, or a marginal kernel has an eigenvalue above 1. Start from a "
    "scale near half the distance between neighbours."
)

_WIDTHS = ("similarity.scale", "similarity.cov")
_NARROWINGS = 12  # Halvings of the start's scale, in search of a finite likelihood.
_BLIND = 8  # A scale this many times below the spacing sees no pair, so the likelihood is flat.
_FRESH = 3  # Such a start is moved to the spacing over this.


def near_the_data(coordinates: Coordinates, data: Patterns) -> Coordinates:
    """With a trained similarity scale widened, if it is far below the spacing of the points."""
    spacing = _spacing(coordinates.start, coordinates.names, data)
    if spacing < _BLIND:
        return coordinates
    return _rescaled(coordinates, [n for n in _WIDTHS if n in coordinates.names], spacing / _FRESH)


def sees_no_pair(kernel: Kernel, names: tuple[str, ...], data: Patterns) -> bool:
    """Whether a trained scale is well below even the closest pair of independent points.

    Theirs is the usual spacing over about √n. To follow a scale down there takes ever finer grids.
    """
    return _spacing(kernel, names, data) > max(2 * _BLIND, _FRESH * np.sum(data.mask) ** 0.5)


def _spacing(kernel: Kernel, names: tuple[str, ...], data: Patterns) -> float:
    """The median distance between neighbours in units of a trained scale, or 0 if there is none."""
    sets = [x[mask] for x, mask in zip(np.asarray(data.points), data.mask, strict=True)]
    sets = [x for x in sets if len(x) > 1]
    name = next((name for name in _WIDTHS if name in names), None)
    if name is None or not sets:
        return 0.0
    width, is_cov = np.asarray(named_leaves(kernel)[name]), name.endswith("cov")
    factor = np.linalg.cholesky(width) if is_cov else np.diag(np.broadcast_to(width, kernel.dim))
    whitened = [np.linalg.solve(factor, x.T).T for x in sets]
    return float(np.median(np.concatenate([KDTree(u).query(u, [2])[0] for u in whitened])))


def narrowings(coordinates: Coordinates) -> Iterator[Coordinates]:
    """The start, and then starts with any trained similarity scale halved again and again."""
    names = [
        name
        for name in coordinates.names
        if name.startswith("similarity.") and name.endswith((".scale", ".cov"))
    ]
    for count in range(_NARROWINGS if names else 1):
        yield _rescaled(coordinates, names, 0.5**count)


def _rescaled(coordinates: Coordinates, names: list[str], factor: float) -> Coordinates:
    leaves = named_leaves(coordinates.start)
    for name in names:
        leaves[name] = leaves[name] * factor ** (2 if name.endswith("cov") else 1)
    start = jax.tree.unflatten(jax.tree.structure(coordinates.start), leaves.values())
    return replace(coordinates, start=start)
