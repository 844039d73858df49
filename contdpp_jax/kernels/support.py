"""Where a quality lives, and how points drawn from it follow a change of its leaves."""

from typing import Any, cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from contdpp_jax.kernels.kernel import Kernel
from contdpp_jax.kernels.qualities.base import Quality
from contdpp_jax.kernels.qualities.proposers import Proposer
from contdpp_jax.kernels.qualities.rows import Rows
from contdpp_jax.kernels.qualities.wrappers import Weighted
from contdpp_jax.kernels.similarities.base import ScaledSimilarity
from contdpp_jax.numerics.checks import as_float, float_type, is_traced
from contdpp_jax.numerics.pointset import PointSet
from contdpp_jax.numerics.transforms import tangent_of


def proposer_of(quality: Quality) -> Proposer:
    """How to draw candidates for a settled ``quality``."""
    return quality._proposer()


def box_of(quality: Quality) -> tuple[Array, Array] | None:
    """The ``(d,)`` corners of a box that holds the support, if one is known."""
    return quality._box()


def unweighted(quality: Quality) -> Quality:
    """The base under any ``Weighted``."""
    return unweighted(quality.base) if isinstance(quality, Weighted) else quality


def data_rows(quality: Quality) -> Array | None:
    """The ``(N, d)`` rows of a ``Points``, under any ``Weighted``; or None for another quality."""
    base: Any = unweighted(quality)
    return base.points if base._is_discrete else None


def indexed(quality: Quality) -> Rows:
    """A ``Points`` with its tables."""
    return cast(Rows, quality._snapshot())


def edge_guard(kernel: Kernel, sets: PointSet) -> Array:
    """Zero, to add to a score at fixed ``sets``. It refuses to move the support's edge."""
    if not is_traced(kernel.quality):
        return jnp.zeros((), float_type())
    return kernel.quality._edge_guard(sets.points.reshape(-1, kernel.dim))


def reparametrised(kernel: Kernel, sets: PointSet) -> tuple[PointSet, Array]:
    """``sets`` moving as x = loc + A u at fixed u, and zeros to add to their scores.

    Those have the derivative of the log Jacobian, which makes the score that of a density in u.
    It is far less noisy in the quality's leaves, and sees a box's edges. Rows of data carry
    their own points. A quality with no such frame leaves the sets still, and guards its edges.
    """
    if isinstance(kernel.quality, Rows):
        motion = jnp.where(sets.mask[..., None], kernel.quality.motion(sets.points), 0)
        return PointSet(sets.points + motion, sets.mask), jnp.zeros((), float_type())
    frame = kernel.quality._moving_frame()
    if frame is None:
        return sets, edge_guard(kernel, sets)
    motion = tangent_of(frame.to_world(lax.stop_gradient(frame.to_frame(sets.points))))
    points = sets.points + jnp.where(sets.mask[..., None], motion, 0)
    sizes = sets.mask.sum(-1, dtype=points.dtype)
    return PointSet(points, sets.mask), sizes * tangent_of(frame.log_det)


def is_movable(kernel: Kernel) -> bool:
    """Whether ``translated`` takes it: no part reads the coordinates themselves."""
    has_place = bool(kernel.quality._extent()) and unweighted(kernel.quality) is kernel.quality
    is_stationary = isinstance(kernel.similarity, ScaledSimilarity)
    return has_place and is_stationary and data_rows(kernel.quality) is None


def translated(quality: Quality, offset: np.ndarray) -> Quality:
    """Moved by the ``(d,)`` ``offset``. Concrete places move in float64, on the host."""

    def move(place: Any) -> Any:
        step = offset.reshape(()) if not place.ndim and len(offset) == 1 else offset
        if is_traced(place):
            return jnp.add(*jnp.broadcast_arrays(place, as_float(step, "offset")))
        return np.asarray(place, float) + step

    return quality._moved(move)
