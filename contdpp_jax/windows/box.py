"""A box in one to three dimensions. It needs no geometry package."""

import numpy as np

from contdpp_jax.windows.region import GRAIN, Region, tensor_grid, unit_rule
from contdpp_jax.windows.shapes import BoxOutline, BoxOverlap, Cover


class Box(Region):
    """The centred box with these ``(d,)`` sides, each rounded to a multiple of ``GRAIN``."""

    def __init__(self, sides: np.ndarray) -> None:
        self.sides = np.maximum(np.round(sides / GRAIN), 1) * GRAIN
        self.area = float(self.sides.prod())
        self.perimeter = float((2 * self.area / self.sides).sum())
        self.key = tuple(self.sides)

    def contains(self, x: np.ndarray, slack: float = 0.0) -> np.ndarray:
        return (np.abs(x) <= self.sides / 2 + slack).all(1)

    def is_deep(self, x: np.ndarray, depth: float) -> np.ndarray:
        return self.contains(x, -depth)

    def depth(self, x: np.ndarray, most: float) -> np.ndarray:
        return np.minimum((self.sides / 2 - np.abs(x)).min(1), most)

    def nearest(self, x: np.ndarray) -> np.ndarray:
        return np.clip(x, *self.bounds())

    def shrunk(self, depth: float) -> "Box":
        return Box(self.sides - 2 * depth)

    def rule(self, step: float, order: int) -> tuple[np.ndarray, np.ndarray]:
        counts = np.ceil(self.sides / step)
        cells = tensor_grid([np.arange(count) for count in counts])
        size = self.sides / counts
        nodes, weights = unit_rule(order, self.dim)
        nodes = (cells[:, None] + nodes) * size - self.sides / 2
        return nodes.reshape(-1, self.dim), np.tile(weights * size.prod(), len(cells))

    def rim(self, count: int) -> np.ndarray:
        ticks = 2 if self.dim == 1 else round((count / 2 / self.dim) ** (1 / (self.dim - 1)))
        grid = tensor_grid([np.linspace(-0.5, 0.5, ticks)] * self.dim)
        return grid[np.abs(grid).max(1) == 0.5] * self.sides

    def kept(self, moves: np.ndarray) -> np.ndarray:
        return np.maximum(1 - np.abs(moves) / self.sides, 0).prod(1)

    def span(self) -> float:
        return float(self.sides.min())

    def cover(self) -> Cover:
        sides = self.sides[:, None]
        return Cover(np.eye(self.dim), -sides / 2, sides, np.full_like(sides, np.inf))

    def outline(self) -> BoxOutline:
        return BoxOutline(self.sides / 2)  # type: ignore[arg-type]

    def overlap(self) -> BoxOverlap:
        return BoxOverlap(self.sides)  # type: ignore[arg-type]

    def rings(self) -> list[np.ndarray]:
        return [np.array([[-1, -1], [1, -1], [1, 1], [-1, 1], [-1, -1]]) * self.sides[:2] / 2]
