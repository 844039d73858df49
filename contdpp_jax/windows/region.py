"""What may be asked of a window's geometry, on the host and in float64.

A region lies in local coordinates: its bounding box is centred, and its longest side is 1. So
no answer depends on a map's origin or unit, and float32 can hold every point.
"""

import abc
import functools
import math
from collections.abc import Hashable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from contdpp_jax.numerics.checks import as_float
from contdpp_jax.numerics.meshes import outside_the_trace
from contdpp_jax.windows.shapes import Cover, Outline, Overlap

T = TypeVar("T")

GRAIN = 2.0**-28
"""Local coordinates of corners are multiples of this, so a moved window is the same region."""

_ROUNDINGS = 4  # A point this many roundings outside the edge counts as on it.
_SURVEYED = 2**15  # Points inside, and about a sixteenth as many on the edge.
_MOST_TRIED = 2**22


def rounding(eps: float) -> float:
    """How far a type with this machine epsilon can move a point in local coordinates."""
    return _ROUNDINGS * max(GRAIN, eps)


class Survey(NamedTuple):
    """Where a trend is looked at: evenly spread points ``inside``, and some on the ``rim``."""

    inside: Any
    rim: Any


class Region(abc.ABC):
    """A closed set with an ``area``, and a ``perimeter``: the measure of its edge."""

    sides: np.ndarray
    area: float
    perimeter: float
    key: Hashable  # Equal for equal regions.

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
        """The points at least ``depth`` inside; or if there are none, some of the deepest."""

    def closed(self, width: float) -> "Region":
        """With the gaps filled that are narrower than ``width``."""
        return self

    def in_cells(self, borders: list[np.ndarray]) -> np.ndarray:
        """A point of the region in each cell that meets it, of a grid with these ``borders``."""
        return tensor_grid([(ticks[1:] + ticks[:-1]) / 2 for ticks in self._cropped(borders)])

    def cells(self, counts: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The cells that the region meets, when its bounding box is cut into ``counts`` of them.

        The results are their ``(n, d)`` indices in order, and which of them the edge cuts. For each
        of those there are weights for its inner part, at tensor Gauss nodes of this ``order``.
        """
        indices = np.argwhere(np.ones(counts, bool))
        return indices, np.zeros(len(indices), bool), np.zeros((0, order**self.dim))

    def _cropped(self, borders: list[np.ndarray]) -> list[np.ndarray]:
        """Those within the bounding box, with its sides."""
        ends = zip(borders, *self.bounds(), strict=True)
        return [np.unique(np.clip(ticks, low, high)) for ticks, low, high in ends]

    def bounds(self) -> np.ndarray:
        """The two corners of the bounding box."""
        return np.outer([-0.5, 0.5], self.sides)

    @abc.abstractmethod
    def rule(self, step: float, order: int) -> tuple[np.ndarray, np.ndarray]:
        """Nodes inside and positive weights, exact to degree 2·order - 1 on cells of ``step``."""

    @abc.abstractmethod
    def rim(self, count: int) -> np.ndarray:
        """The corners, and about ``count`` more points of the edge."""

    @abc.abstractmethod
    def kept(self, moves: np.ndarray) -> np.ndarray:
        """The share of the region that stays within it under each of ``(n, d)`` moves."""

    @abc.abstractmethod
    def span(self) -> float:
        """The shortest move under which nothing is ``kept``."""

    @abc.abstractmethod
    def cover(self) -> Cover:
        """In NumPy."""

    @abc.abstractmethod
    def outline(self) -> Outline:
        """In NumPy."""

    @abc.abstractmethod
    def overlap(self) -> Overlap:
        """``kept``, in NumPy."""

    @abc.abstractmethod
    def rings(self) -> list[np.ndarray]:
        """The closed rings in the first two axes, with the inside on their left."""

    @functools.cached_property
    def survey(self) -> Survey:
        """Sobol' points, which unlike a Gauss rule integrate a step as well as a slope."""
        return Survey(self.spread(_SURVEYED), self.rim(_SURVEYED // 16))

    def spread(self, count: int) -> np.ndarray:
        """From ``count`` to twice as many Sobol' points inside, unless the region is very thin."""
        from scipy.stats import qmc  # It takes a third of a second to import.

        cover = self.cover()
        wanted = count * cover.sides(0, np).prod() / self.area
        power = math.ceil(math.log2(min(wanted, _MOST_TRIED)) - 1e-6)
        shares = qmc.Sobol(self.dim, scramble=False).random_base2(power) + 0.5**power / 2
        x = cover.place(shares, 0, np)[0]
        return x[self.contains(x)]


def on_device(tree: T) -> T:
    """With each NumPy leaf a concrete array of the default precision. Indices stay ``int32``."""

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
    """The tensor Gauss-Legendre rule on the unit cube."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    return tensor_grid([(nodes + 1) / 2] * dim), tensor_grid([weights / 2] * dim).prod(1)
