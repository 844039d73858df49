"""The interface of a window's geometry, on the host and in float64.

A region lies in *local coordinates*: its bounding box is centred, and its longest side is 1. So no
answer depends on a map's origin or unit, and float32 can hold every point.
"""

import abc
import functools
import math
from collections.abc import Hashable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from contdpp_jax.plumbing.checks import as_float
from contdpp_jax.plumbing.meshes import outside_the_trace
from contdpp_jax.windows.shapes import Cover, Outline, Overlap

T = TypeVar("T")

GRAIN = 2.0**-28
"""Local coordinates of corners are multiples of this, so a moved window is the same region."""


def rounding(eps: float) -> float:
    """How far a type with this machine epsilon can move a point in local coordinates."""
    roundings = 4  # A point this many rounding errors outside the edge counts as on the edge.
    return roundings * max(GRAIN, eps)


class Survey(NamedTuple):
    """The points at which a trend in intensity is examined.

    Attributes:
        inside: ``(n, d)`` points, spread evenly through the region.
        rim: ``(m, d)`` points on its edge.
    """

    inside: Any
    rim: Any


class Region(abc.ABC):
    """A closed set in local coordinates.

    Attributes:
        sides: The ``(d,)`` sides of its bounding box.
        area: Its measure, which is a length in one dimension and a volume in three.
        perimeter: The measure of its edge.
        key: A value that is equal for equal regions, by which they are compared and hashed.
    """

    sides: np.ndarray
    area: float
    perimeter: float
    key: Hashable

    @property
    def dim(self) -> int:
        return len(self.sides)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Region) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)

    @abc.abstractmethod
    def contains(self, x: np.ndarray, slack: float = 0.0) -> np.ndarray:
        """Whether each of ``(n, d)`` points is within ``slack`` of the region."""

    @abc.abstractmethod
    def is_deep(self, x: np.ndarray, depth: float) -> np.ndarray:
        """Whether each of ``(n, d)`` points is inside, and over ``depth`` from the edge."""

    @abc.abstractmethod
    def depth(self, x: np.ndarray, most: float) -> np.ndarray:
        """How far each of ``(n, d)`` inner points is from the edge, or ``most`` if further."""

    @abc.abstractmethod
    def nearest(self, x: np.ndarray) -> np.ndarray:
        """The closest point of the region to each of ``(n, d)`` points."""

    @abc.abstractmethod
    def shrunk(self, depth: float) -> "Region":
        """The part of the region that is at least ``depth`` from its edge.

        If too little would be left, the result keeps some of the deepest points anyway.
        """

    def closed(self, width: float) -> "Region":
        """The region with its gaps filled in, where they are narrower than ``width``."""
        return self

    def in_cells(self, borders: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """One point of the region in each grid cell that meets it, and the area that they share.

        ``borders`` holds the positions of the grid's lines along each axis.
        """
        lines = self._cropped(borders)
        centres = tensor_grid([(ticks[1:] + ticks[:-1]) / 2 for ticks in lines])
        return centres, tensor_grid([np.diff(ticks) for ticks in lines]).prod(1)

    def cells(self, counts: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The cells that the region meets, when its bounding box is cut into ``counts`` of them.

        Returns:
            The cells' ``(n, d)`` indices, in order; ``(n,)`` flags for the cells that the edge
            cuts; and for each cut cell, a row of weights that integrate over its part of the
            region, at the cell's tensor Gauss nodes of this ``order``.
        """
        indices = np.argwhere(np.ones(counts, bool))
        return indices, np.zeros(len(indices), bool), np.zeros((0, order**self.dim))

    def _cropped(self, borders: list[np.ndarray]) -> list[np.ndarray]:
        """The grid lines that lie within the bounding box, together with the box's own faces."""
        ends = zip(borders, *self.bounds(), strict=True)
        return [np.unique(np.clip(ticks, low, high)) for ticks, low, high in ends]

    def bounds(self) -> np.ndarray:
        """The lower and the upper corner of the bounding box, as ``(2, d)``."""
        return np.outer([-0.5, 0.5], self.sides)

    @abc.abstractmethod
    def rule(self, step: float, order: int) -> tuple[np.ndarray, np.ndarray]:
        """A quadrature rule: ``(n, d)`` nodes inside the region, and ``(n,)`` positive weights.

        It is exact to degree 2·order - 1 on each cell of a grid whose side is at most ``step``.
        """

    @abc.abstractmethod
    def rim(self, count: int) -> np.ndarray:
        """The corners, and about ``count`` more points of the edge."""

    @abc.abstractmethod
    def kept(self, moves: np.ndarray) -> np.ndarray:
        """The share of the region that stays within it under each of ``(n, d)`` moves."""

    @abc.abstractmethod
    def span(self) -> float:
        """The length of the shortest move under which nothing is ``kept``."""

    @abc.abstractmethod
    def cover(self) -> Cover:
        """A box around the region, in which points can be proposed. Its leaves are NumPy."""

    @abc.abstractmethod
    def outline(self) -> Outline:
        """The region's edge, for compiled code. Its leaves are NumPy until ``on_device``."""

    @abc.abstractmethod
    def overlap(self) -> Overlap:
        """The function ``kept``, for compiled code. Its leaves are NumPy until ``on_device``."""

    @abc.abstractmethod
    def rings(self) -> list[np.ndarray]:
        """The closed rings in the first two axes, with the inside on their left."""

    @functools.cached_property
    def survey(self) -> Survey:
        """Points inside the region and on its edge.

        The inner ones are Sobol' points, which unlike a Gauss rule integrate a function with jumps
        as well as a smooth one.
        """
        count = 2**15
        return Survey(self.spread(count), self.rim(count // 16))

    def spread(self, count: int) -> np.ndarray:
        """From ``count`` to twice as many Sobol' points inside, unless the region is very thin."""
        from scipy.stats import qmc  # It takes a third of a second to import.

        most_tried = 2**22  # This bounds the work for a region that fills little of its cover.
        cover = self.cover()
        wanted = count * cover.sides(0, np).prod() / self.area
        power = math.ceil(math.log2(min(wanted, most_tried)) - 1e-6)
        shares = qmc.Sobol(self.dim, scramble=False).random_base2(power) + 0.5**power / 2
        x = cover.place(shares, 0, np)[0]
        return x[self.contains(x)]


def on_device(tree: T) -> T:
    """Turn each NumPy leaf into a concrete JAX array of the default precision.

    Indices stay ``int32``.
    """

    def put(leaf: Any) -> Any:
        if getattr(leaf, "dtype", None) != np.int32:
            return as_float(leaf, "window")
        with outside_the_trace():
            return jax.device_put(leaf)

    return jax.tree.map(put, tree)


def tensor_grid(ticks: list[np.ndarray]) -> np.ndarray:
    """All combinations of one tick from each axis, as rows."""
    return np.stack(np.meshgrid(*ticks, indexing="ij"), -1).reshape(-1, len(ticks))


def unit_rule(order: int, dim: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and the weights of the tensor Gauss-Legendre rule on the unit cube."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    return tensor_grid([(nodes + 1) / 2] * dim), tensor_grid([weights / 2] * dim).prod(1)
