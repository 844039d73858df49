"""A quality's support, and how points drawn from it follow a change of its leaves.

Other folders reach a quality's private hooks through these functions. A score-function gradient
differentiates the log density at fixed points, so it misses the mass that crosses a moving edge of
the support. ``edge_guard`` refuses such a gradient, and ``reparametrised`` avoids the problem by
moving the points with the quality.
"""

from typing import Any, cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from contdpp_jax.kernels.kernel import Kernel
from contdpp_jax.kernels.qualities.base import Quality
from contdpp_jax.kernels.qualities.nodes import Nodes
from contdpp_jax.kernels.qualities.proposers import Proposer
from contdpp_jax.kernels.qualities.rows import Rows
from contdpp_jax.kernels.qualities.wrappers import Weighted
from contdpp_jax.plumbing.checks import as_float, float_type, is_traced
from contdpp_jax.plumbing.pointset import PointSet
from contdpp_jax.plumbing.transforms import tangent_of


def proposer_of(quality: Quality) -> Proposer:
    """Return the ``Proposer`` that draws candidate points for a snapshot of a quality."""
    return quality._proposer()


def nodes_of(quality: Quality, u: Array) -> Nodes:
    """Turn ``(m, n, d)`` even points of the unit cube into m quadrature rules for q²."""
    return quality._nodes(Nodes(u, jnp.full(u.shape[:2], -np.log(u.shape[1]), u.dtype)))


def guard_for_nodes(kernel: Kernel, x: Array) -> Array:
    """Return ``edge_guard`` on ``(n, d)`` nodes, unless the nodes move with all the edges."""
    if kernel.quality._moving_frame() is not None:
        return jnp.zeros((), float_type())
    return edge_guard(kernel, PointSet(x, jnp.ones(len(x), bool)))


def box_of(quality: Quality) -> tuple[Array, Array] | None:
    """The ``(d,)`` corners of a box that holds the support, if one is known."""
    return quality._box()


def covering(quality: Quality, u: Array) -> Array | None:
    """Spread ``(n, d)`` points of the unit cube evenly over all of a bounded support, and beyond.

    The result is None if the support is not known to be bounded, or is too many rows to cover.
    """
    return quality._covering(u)


def unweighted(quality: Quality) -> Quality:
    """Return the quality that is left when every ``Weighted`` around it is removed."""
    return unweighted(quality.base) if isinstance(quality, Weighted) else quality


def is_discrete(quality: Quality) -> bool:
    """Whether a snapshot's mass is all on single points, so that two draws may be equal."""
    return quality._is_discrete


def atoms_of(quality: Quality) -> tuple[Array, Array] | None:
    """Return a discrete snapshot's ``(N, d)`` points and their log masses, and else None.

    The first of equal points has all their mass. Those with none are finite all the same.
    """
    return quality._atoms()


def first_points(quality: Quality, key: Array, count: int) -> Array:
    """Return ``(count, d)`` distinct points in a snapshot's support, from which a chain starts."""
    return quality._first_points(key, count)


def data_rows(quality: Quality) -> Array | None:
    """Return the ``(N, d)`` rows of a ``Points``, weighted or not, or None for another quality."""
    base: Any = unweighted(quality)
    return base.points if base._is_discrete else None


def indexed(quality: Quality) -> Rows:
    """Return the snapshot of a ``Points``, which has the tables for finding and drawing rows."""
    return cast(Rows, quality._snapshot())


def edge_guard(kernel: Kernel, sets: PointSet) -> Array:
    """Return a zero to add to a score of ``sets``. It refuses a derivative that moves an edge."""
    if not is_traced(kernel.quality):
        return jnp.zeros((), float_type())
    return kernel.quality._edge_guard(sets.points.reshape(-1, kernel.dim))


def reparametrised(kernel: Kernel, sets: PointSet) -> tuple[PointSet, Array]:
    """Make ``sets`` move with the quality's frame, as x = loc + A u at fixed u.

    A score then becomes that of a density in u. It is far less noisy in the quality's leaves, and
    it accounts for a box's moving edges. Points on rows of data move with their rows. Under a
    quality with no such frame the sets stay still, and ``edge_guard`` applies.

    Returns:
        The same sets with that derivative attached, and zeros to add to their scores. The zeros
        have the derivative of the log Jacobian.
    """
    if isinstance(kernel.quality, Rows):
        motion = jnp.where(sets.mask[..., None], kernel.quality.motion(sets.points), 0)
        return PointSet(sets.points + motion, sets.mask), jnp.zeros((), float_type())
    frame = kernel.quality._moving_frame()
    if frame is None:
        return sets, edge_guard(kernel, sets)
    u = lax.stop_gradient(frame.to_frame(sets.points))
    motion = tangent_of(frame.to_world(u))
    points = sets.points + jnp.where(sets.mask[..., None], motion, 0)
    sizes = sets.mask.sum(-1, dtype=points.dtype)
    return PointSet(points, sets.mask), sizes * tangent_of(frame.log_det)


def is_movable(kernel: Kernel) -> bool:
    """Whether ``translated`` can shift the process: no factor depends on absolute coordinates."""
    quality = kernel.quality
    can_move = type(quality)._moved is not Quality._moved and unweighted(quality) is quality
    return can_move and kernel.similarity._is_stationary()


def translated(quality: Quality, offset: np.ndarray) -> Quality:
    """Move a quality by a ``(d,)`` offset. Concrete positions move in float64, on the host."""

    def move(position: Any) -> Any:
        step = offset.reshape(()) if not position.ndim and len(offset) == 1 else offset
        if is_traced(position):
            return jnp.add(*jnp.broadcast_arrays(position, as_float(step, "offset")))
        return np.asarray(position, float) + step

    return quality._moved(move)
