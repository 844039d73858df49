"""Where a fit starts."""

from collections.abc import Iterator

import jax
import numpy as np
from scipy.spatial import KDTree

from contdpp_jax.kernels.leaves import named_leaves
from contdpp_jax.learning.parameters import Coordinates
from contdpp_jax.learning.patterns import Patterns
from contdpp_jax.numerics.module import replace

NO_START = (
    "The likelihood or its gradient is not finite at the start: the similarity is far too wide or "
    "too narrow for these points, or a marginal kernel has an eigenvalue above 1. Start from a "
    "scale near half the distance between neighbours."
)

_NARROWINGS = 12  # Halvings of the start's scale, in search of a finite likelihood.
_BLIND = 8  # A scale this many times below the spacing sees no pair, so the likelihood is flat.
_FRESH = 3  # Such a start is moved to the spacing over this.


def near_the_data(coordinates: Coordinates, data: Patterns) -> Coordinates:
    """With a trained similarity scale widened, if it is far below the spacing of the points."""
    kernel, leaves = coordinates.start, named_leaves(coordinates.start)
    sets = [x[mask] for x, mask in zip(np.asarray(data.points), data.mask, strict=True)]
    sets = [x for x in sets if len(x) > 1]
    name = next((n for n in coordinates.names if n in ("similarity.scale", "similarity.cov")), None)
    if name is None or not sets:
        return coordinates
    width, is_cov = np.asarray(leaves[name]), name.endswith("cov")
    factor = np.linalg.cholesky(width) if is_cov else np.diag(np.broadcast_to(width, kernel.dim))
    whitened = [np.linalg.solve(factor, x.T).T for x in sets]
    spacing = np.median(np.concatenate([KDTree(u).query(u, [2])[0] for u in whitened]))
    if spacing < _BLIND:
        return coordinates
    return _rescaled(coordinates, [name], float(spacing) / _FRESH)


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
