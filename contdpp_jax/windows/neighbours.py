"""Close pairs and nearest neighbours in a large concrete pattern, by a k-d tree on the host."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from jax import Array
from scipy.spatial import cKDTree

from contdpp_jax.execution.policy import step_size
from contdpp_jax.execution.progress import progress_bar
from contdpp_jax.plumbing.checks import as_float, is_traced
from contdpp_jax.plumbing.pointset import PointSet
from contdpp_jax.plumbing.transforms import compiled, eagerly
from contdpp_jax.windows.pairs import pair_weights
from contdpp_jax.windows.shapes import Overlap


def takes_a_tree(sets: PointSet, *others: Any) -> bool:
    """Whether the sets are concrete, and so large that comparing all their pairs is slower."""
    return sets.mask.shape[-1] > step_size(192, 4096) and not is_traced((sets, others))


def each_pattern(sets: PointSet) -> Iterator[tuple[np.ndarray, Any]]:
    """Yield the ``(n, d)`` float64 points of each set, and one progress bar for all points."""
    points, masks = np.asarray(sets.points), np.asarray(sets.mask)
    with progress_bar(int(masks.sum()), None, "point") as bar:
        for index in np.ndindex(masks.shape[:-1]):
            yield points[index][masks[index]].astype(float), bar


def shell_sums_by_tree(sets: PointSet, overlap: Overlap, edges: np.ndarray) -> np.ndarray:
    """Compute ``pairs.shell_sums`` for each of the sets, as ``(sets, len(edges) - 1)``."""
    sums = []
    for x, bar in each_pattern(sets):
        sums.append(np.zeros(len(edges) + 1))
        for moves, distances, rows in _close_pairs(x, edges[-1]):
            shells = np.searchsorted(edges, distances, "right")
            sums[-1] += 2 * np.bincount(shells, _weighed(overlap, moves), len(edges) + 1)
            bar.add(rows)
    return np.reshape(sums, (-1, len(edges) + 1))[:, 1:-1]


def _close_pairs(x: np.ndarray, reach: float) -> Iterator[tuple[np.ndarray, np.ndarray, int]]:
    """Yield every pair of points within ``reach`` once, in batches.

    Yields:
        The ``(pairs, d)`` moves from one point of a pair to the other, their ``(pairs,)`` lengths,
        and the number of points that the batch has dealt with.
    """
    pairs_at_once = 2**20
    x = x[cKDTree(x).indices]  # Rows that follow each other now lie together.
    tree = cKDTree(x)
    start = 0
    rows = 1024  # Each later batch is sized by the number of pairs that the one before it had.
    while start < len(x):
        some = x[start : start + rows]
        found = cKDTree(some).sparse_distance_matrix(tree, reach, output_type="ndarray")
        pairs = found[found["i"] + start < found["j"]]
        yield x[pairs["j"]] - some[pairs["i"]], pairs["v"], len(some)
        start += rows
        rows = int(np.clip(rows * pairs_at_once // len(found), 1, 2 * rows))


def _weighed(overlap: Overlap, moves: np.ndarray) -> np.ndarray:
    """The ``pair_weights`` of ``(n, d)`` moves, in batches of one shape so as to compile once."""
    batch_size = 2**13
    padded = np.pad(moves, ((0, -len(moves) % batch_size), (0, 0)))
    batches = padded.reshape(-1, batch_size, moves.shape[1])
    weights = [eagerly(_weights, overlap, as_float(batch, "moves")) for batch in batches]
    return np.ravel(weights)[: len(moves)]


@compiled()
def _weights(overlap: Overlap, moves: Array) -> Array:
    return pair_weights(overlap, moves)


def nearest_distances(x: np.ndarray, places: np.ndarray | None, reach: float) -> np.ndarray:
    """The distance from each of ``places`` to the nearest point of ``x``, or inf past ``reach``.

    If ``places`` is None, it is the distance from each point of ``x`` to the nearest other one.
    """
    tree = cKDTree(x)
    if places is not None:
        return tree.query(places, distance_upper_bound=reach)[0]
    distances = np.empty(len(x))
    # In the tree's own order, neighbouring queries share the processor's cache.
    distances[tree.indices] = tree.query(x[tree.indices], [2], distance_upper_bound=reach)[0][:, 0]
    return distances
