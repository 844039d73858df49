"""What compiled code knows of a window. Coordinates are the local ones of its ``Region``.

An ``Outline`` tests points against the edge, an ``Overlap`` corrects counts of pairs for the edge,
and a ``Cover`` maps the unit cube onto a box around the window.
"""

import abc
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.ndimage import map_coordinates

from contdpp_jax.numerics import polygons
from contdpp_jax.plumbing.batching import map_chunks
from contdpp_jax.plumbing.module import Module


class Outline(Module):
    """The edge of a window. Its methods take ``(n, d)`` points."""

    @abc.abstractmethod
    def contains(self, x: Array) -> Array:
        """Whether each point is inside, or on the edge."""

    @abc.abstractmethod
    def depth(self, x: Array) -> Array:
        """How far inside the edge each point is. It is negative outside."""

    @abc.abstractmethod
    def nearest(self, x: Array) -> Array:
        """Each point itself if it is inside, and else the closest point of the edge."""

    def holds(self, x: Array) -> Array:
        """Apply ``contains`` in chunks, so that any number of points fits in memory."""
        return map_chunks(self.contains, x, self.at_once())

    def pulled(self, x: Array) -> Array:
        """Apply ``nearest`` in chunks, with a derivative in ``x`` that is the identity."""
        fixed = jax.lax.stop_gradient(x)
        return map_chunks(self.nearest, fixed, self.at_once()) + (x - fixed)

    def at_once(self) -> int:
        """How many points to pass at a time, so that their pairs with the edges stay small."""
        most_pairs = 2**20
        return max(most_pairs // len(jax.tree.leaves(self)[0]), 1)


class BoxOutline(Outline):
    """The edge of a centred box, whose sides are twice the ``(d,)`` ``halves``."""

    halves: Array

    def contains(self, x: Array) -> Array:
        return self.depth(x) >= 0

    def depth(self, x: Array) -> Array:
        return (self.halves[None] - jnp.abs(x)).min(1)

    def nearest(self, x: Array) -> Array:
        return jnp.clip(x, -self.halves[None], self.halves[None])


class EdgeOutline(Outline):
    """The edge of polygons, as segments from ``(edges, 2)`` ``starts`` to ``ends``."""

    starts: Array
    ends: Array

    def contains(self, x: Array) -> Array:
        return polygons.contains(self.starts, self.ends, x)

    def depth(self, x: Array) -> Array:
        distance = jnp.sqrt((self._from_edges(x) ** 2).sum(-1).min(1))
        return jnp.where(self.contains(x), distance, -distance)

    def nearest(self, x: Array) -> Array:
        moves = self._from_edges(x)
        shortest = moves[jnp.arange(len(x)), (moves**2).sum(-1).argmin(1)]
        return jnp.where(self.contains(x)[:, None], x, x - shortest)

    def _from_edges(self, x: Array) -> Array:
        """The ``(n, edges, 2)`` moves to each point from the closest point of each edge."""
        along = (self.ends - self.starts)[None]
        apart = x[:, None] - self.starts[None]
        lengths = (along * along).sum(-1)
        share = jnp.clip((apart * along).sum(-1) / jnp.where(lengths == 0, 1, lengths), 0, 1)
        return apart - share[..., None] * along


class Overlap(Module):
    """The share of a window that stays within it when it is moved."""

    @abc.abstractmethod
    def __call__(self, moves: Array) -> Array:
        """The ``(...)`` shares for ``(..., d)`` moves."""


class BoxOverlap(Overlap):
    """The overlap of a box with these ``(d,)`` sides, for moves no longer than the sides."""

    sides: Array

    def __call__(self, moves: Array) -> Array:
        return (1 - jnp.abs(moves) / jnp.broadcast_to(self.sides, moves.shape)).prod(-1)


class TableOverlap(Overlap):
    """An overlap in the plane, interpolated from a table in polar coordinates.

    ``shares[i, j]`` is for the distance ``scale`` · sinh(i · ``step``), at the j-th angle. The
    angles divide the range from 0 to π evenly, and include both of its ends.
    """

    shares: Array
    scale: Array
    step: Array

    def __call__(self, moves: Array) -> Array:
        rows = jnp.arcsinh(jnp.linalg.norm(moves, axis=-1) / self.scale) / self.step
        angles = jnp.arctan2(moves[..., 1], moves[..., 0]) / math.pi % 1
        columns = angles * (self.shares.shape[1] - 1)
        return map_coordinates(self.shares, [rows, columns], order=1, mode="nearest")


class Cover(NamedTuple):
    """A box around a window, rotated to fit it, from which empty stretches can be cut.

    The box's axes are the rows of the ``(d, d)`` ``rotation``. Along each axis the window lies in
    some intervals, whose ``starts`` and ``lengths``, and the ``gaps`` after them, are
    ``(d, intervals)``. The last gap is infinite.
    """

    rotation: Any
    starts: Any
    lengths: Any
    gaps: Any

    def sides(self, widest: Any, xp: Any = jnp) -> Any:
        """The ``(d,)`` sides of the box, with every gap cut down to at most ``widest``."""
        return (self.lengths + xp.minimum(self.gaps, widest)).sum(1)

    def place(self, shares: Any, widest: Any, xp: Any = jnp) -> tuple[Any, Any]:
        """Map ``(n, d)`` points of the unit cube onto the box, with its gaps cut to ``widest``.

        Returns:
            The ``(n, d)`` points in local coordinates, and ``(n,)`` flags for those in no gap.
        """
        widths = self.lengths + xp.minimum(self.gaps, widest)
        ends = xp.cumsum(widths, 1)
        along = shares.T * ends[:, -1:]
        which = (along[:, :, None] >= ends[:, None, :-1]).sum(2)
        begun, start, length = (
            xp.take_along_axis(a, which, 1) for a in (ends - widths, self.starts, self.lengths)
        )
        points = (start + (along - begun)).T @ self.rotation
        return points, (along - begun <= length).all(0)
