"""A region of the plane, which may have holes and several parts, built on Shapely."""

import functools
import math

import numpy as np
from scipy import ndimage, optimize, signal

from contdpp_jax.windows.cells import cells_of
from contdpp_jax.windows.geometry import mapped, shapely
from contdpp_jax.windows.region import GRAIN, Region, tensor_grid, unit_rule
from contdpp_jax.windows.shapes import Cover, EdgeOutline, TableOverlap

# An overlap, or a piece of a cell, with no more than this share of the whole area counts as empty.
_NEGLIGIBLE_SHARE = 1e-9


class Plane(Region):
    """Polygons in local coordinates, with their vertices rounded to multiples of ``GRAIN``."""

    def __init__(self, geometry: shapely.Geometry) -> None:
        rounded = shapely.set_precision(geometry, GRAIN)
        # A precision of 0 keeps later operations from rounding their own results.
        self.geometry = shapely.normalize(shapely.set_precision(rounded, 0))
        self.sides = np.ptp(np.reshape(self.geometry.bounds, (2, 2)), axis=0)
        self.area = self.geometry.area
        self.perimeter = self.geometry.length
        self.key = self.geometry.wkb
        self._edge = self.geometry.boundary
        shapely.prepare([self.geometry, self._edge])

    def contains(self, x: np.ndarray, slack: float = 0.0) -> np.ndarray:
        inside = shapely.intersects_xy(self.geometry, x)
        if slack:
            outside = ~inside & np.isfinite(x).all(1)
            inside[outside] = shapely.dwithin(self._edge, shapely.points(x[outside]), slack)
        return inside

    def is_deep(self, x: np.ndarray, depth: float) -> np.ndarray:
        return self.contains(x) & ~shapely.dwithin(self._edge, shapely.points(x), depth)

    def depth(self, x: np.ndarray, most: float) -> np.ndarray:
        depths = np.full(len(x), most)
        edge = self.outline()
        segments = shapely.STRtree(shapely.linestrings(np.stack([edge.starts, edge.ends], 1)))
        # Only points outside the core need a distance. A buffer's round corners are made of chords,
        # so the core is taken a little deeper than ``most``.
        shallow = np.flatnonzero(~shapely.intersects_xy(_core(self, 1.05 * most), x))
        (found, _), distances = segments.query_nearest(
            shapely.points(x[shallow]), return_distance=True, all_matches=False
        )
        depths[shallow[found]] = np.minimum(distances, most)
        return depths

    def nearest(self, x: np.ndarray) -> np.ndarray:
        is_outside = ~self.contains(x)
        nearest = np.array(x, float)
        lines = shapely.shortest_line(self.geometry, shapely.points(nearest[is_outside]))
        nearest[is_outside] = shapely.get_coordinates(lines)[::2]
        return nearest

    def shrunk(self, depth: float) -> Region:
        return _shrunk(self, depth)

    def closed(self, width: float) -> Region:
        return _closed(self, width)

    def bounds(self) -> np.ndarray:
        return np.reshape(self.geometry.bounds, (2, 2))

    def in_cells(self, borders: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        centres, areas = super().in_cells(borders)
        xs, ys = self._cropped(borders)
        step = min(np.diff(ticks).max() for ticks in (xs, ys))
        edge = np.clip(self.rim(math.ceil(2 * self.perimeter / step)), *self.bounds())
        # The edge can cut only the cells near these points of it. Merged grids have thin cells.
        is_near = np.histogramdd(edge, (xs, ys))[0]
        is_near = ndimage.binary_dilation(is_near, np.ones((3, 3)), iterations=2)
        is_whole = self.contains(centres) & ~is_near.ravel()
        i, j = np.nonzero(is_near)
        cells = shapely.box(xs[i], ys[j], xs[i + 1], ys[j + 1])
        pieces = cells[shapely.intersects(self.geometry, cells)]
        is_cut = ~shapely.covers(self.geometry, pieces)
        pieces[is_cut] = shapely.intersection(self.geometry, pieces[is_cut])
        pieces = pieces[shapely.area(pieces) > 0]
        in_pieces = shapely.get_coordinates(shapely.point_on_surface(pieces))
        return np.vstack([centres[is_whole], in_pieces]), np.append(
            areas[is_whole], shapely.area(pieces)
        )

    def cells(self, counts: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return cells_of(self.geometry, self.bounds()[0], self.sides / counts, counts, order)

    def rule(self, step: float, order: int) -> tuple[np.ndarray, np.ndarray]:
        bounds = (shapely.bounds(shapely.get_parts(self.geometry)) + 0.5) / step
        ticks = ([np.arange(math.floor(b[a]), b[a + 2]) for a in (0, 1)] for b in bounds)
        corners = np.unique(np.concatenate([tensor_grid(t) for t in ticks]), axis=0) * step - 0.5
        cells = shapely.box(*corners.T, *(corners + step).T)
        whole = shapely.covers(self.geometry, cells)
        nodes, weights = unit_rule(order, 2)
        rules = [((corners[whole, None] + step * nodes), np.tile(step**2 * weights, whole.sum()))]
        cut = cells[~whole & shapely.intersects(self.geometry, cells)]
        for piece in shapely.intersection(self.geometry, cut):
            if piece.area > _NEGLIGIBLE_SHARE * step**2:
                rules.append(_compressed(*_by_triangles(piece, order), 2 * order - 1))
        return np.vstack([x.reshape(-1, 2) for x, _ in rules]), np.hstack([w for _, w in rules])

    def rim(self, count: int) -> np.ndarray:
        return shapely.get_coordinates(shapely.segmentize(self._edge, self.perimeter / count))

    def kept(self, moves: np.ndarray) -> np.ndarray:
        # Wiggles of the edge below this share of area / perimeter do not change the overlap.
        detail = 1 / 200
        simplified = shapely.simplify(self.geometry, detail * self.area / self.perimeter)
        moved = [mapped(simplified, 1, move) for move in moves]
        return shapely.area(shapely.intersection(simplified, moved)) / simplified.area

    def span(self) -> float:
        shares, scale, step = self._table
        # This is the last radius of the table at which some overlap is left in every direction.
        last = np.argmax((shares <= _NEGLIGIBLE_SHARE).any(1)) - 1
        # Along each ray that ends there, the last two shares are continued in a straight line.
        radii = scale * np.sinh(step * np.arange(last - 1, last + 2))
        before, at = shares[last - 1 : last + 1]
        further = (radii[1] - radii[0]) * at / np.maximum(before - at, _NEGLIGIBLE_SHARE)
        is_ending = shares[last + 1] <= _NEGLIGIBLE_SHARE
        return float(min(radii[1] + further[is_ending].min(), radii[2]))

    def cover(self) -> Cover:
        # A rotated cover is used only if it has under this share of the upright one's area.
        worth_rotating = 0.9
        edge = np.diff(shapely.get_coordinates(shapely.oriented_envelope(self.geometry))[:2].T)
        (x,), (y,) = edge / np.linalg.norm(edge)
        upright = self._cover(np.eye(2))
        rotated = self._cover(np.array([[x, y], [-y, x]]))
        is_better = rotated.sides(0, np).prod() < worth_rotating * upright.sides(0, np).prod()
        return rotated if is_better else upright

    def outline(self) -> EdgeOutline:
        rings = self.rings()
        starts = np.vstack([ring[:-1] for ring in rings])
        ends = np.vstack([ring[1:] for ring in rings])
        return EdgeOutline(starts, ends)  # type: ignore[arg-type]

    def overlap(self) -> TableOverlap:
        return TableOverlap(*self._table)  # type: ignore[arg-type]

    def rings(self) -> list[np.ndarray]:
        parts = shapely.get_parts(shapely.orient_polygons(self.geometry))
        return [shapely.get_coordinates(ring) for ring in shapely.get_rings(parts)]

    @functools.cached_property
    def _table(self) -> tuple[np.ndarray, float, float]:
        """The ``shares``, ``scale`` and ``step`` of a ``TableOverlap``, computed by ``kept``."""
        num_angles = 48  # The directions that divide 180 degrees.
        step = 0.07  # The spacing of the radii, which far from 0 is in log distance.
        scale = 2 * self.area / self.perimeter
        count = math.ceil(math.asinh(np.linalg.norm(self.sides) / scale) / step) + 1
        radii = scale * np.sinh(step * np.arange(count))
        angles = np.arange(num_angles) / num_angles
        rays = np.stack([np.cos(np.pi * angles), np.sin(np.pi * angles)], 1)
        shares = self.kept((radii[:, None, None] * rays).reshape(-1, 2)).reshape(count, num_angles)
        return np.hstack([shares, shares[:, :1]]), scale, step

    def _cover(self, rotation: np.ndarray) -> Cover:
        """The ``Cover`` whose axes are the rows of ``rotation``."""
        most_intervals = 16  # The limit for each axis.
        parts = shapely.get_parts(shapely.transform(self.geometry, lambda x: x @ rotation.T))
        bounds = shapely.bounds(parts)
        count = min(len(parts), most_intervals)
        axes = [_intervals(bounds[:, a], bounds[:, a + 2], count) for a in (0, 1)]
        return Cover(rotation, *np.stack(axes, 1))


class Pixels(Plane):
    """The cells of a mask, each of sides ``cell``. Their overlap is the mask's autocorrelation."""

    def __init__(self, geometry: shapely.Geometry, mask: np.ndarray, cell: np.ndarray) -> None:
        super().__init__(geometry)
        self._mask = mask.astype(float)
        self._cell = cell

    def kept(self, moves: np.ndarray) -> np.ndarray:
        counts = np.round(signal.correlate(self._mask, self._mask, method="fft"))
        lags = moves / self._cell + np.array(self._mask.shape) - 1
        return ndimage.map_coordinates(counts, lags.T, order=1, mode="grid-constant") / counts.max()


@functools.lru_cache(8)
def _shrunk(plane: Plane, depth: float) -> Plane:
    """Erode ``plane`` by ``depth``, which is halved until over half of the area is left."""
    core = shapely.buffer(plane.geometry, -depth, join_style="mitre")
    if core.area > plane.area / 2:
        return Plane(core)
    return _shrunk(plane, depth / 2) if depth > GRAIN else plane


@functools.lru_cache(2)
def _core(plane: Plane, depth: float) -> shapely.Geometry:
    """The part of ``plane`` that is over ``depth`` from its edge, prepared for fast queries."""
    core = shapely.buffer(plane.geometry, -depth)
    shapely.prepare(core)
    return core


@functools.lru_cache(8)
def _closed(plane: Plane, width: float) -> Plane:
    """Fill the gaps narrower than ``width``, unless that would hardly shorten the edge."""
    grown = shapely.buffer(plane.geometry, width / 2, join_style="mitre")
    closed = shapely.union(plane.geometry, shapely.buffer(grown, -width / 2, join_style="mitre"))
    return Plane(closed) if closed.length < plane.perimeter - 8 * width else plane


def _intervals(lows: np.ndarray, highs: np.ndarray, count: int) -> np.ndarray:
    """Cover the intervals from ``lows`` to ``highs`` with ``count`` that skip the widest gaps.

    Returns:
        ``(3, count)`` values: the starts, the lengths, and the gap after each. If fewer intervals
        are needed, the first ones are empty.
    """
    order = np.argsort(lows)
    lows, highs = lows[order], np.maximum.accumulate(highs[order])
    gaps = np.append(lows[1:] - highs[:-1], np.inf)
    lasts = np.sort(np.argsort(-gaps)[: min(count, (gaps > 0).sum())])
    starts = lows[np.append(0, lasts[:-1] + 1)]
    return np.pad([starts, highs[lasts] - starts, gaps[lasts]], ((0, 0), (count - len(lasts), 0)))


def _by_triangles(piece: shapely.Geometry, order: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and weights of a rule on ``piece``, made of a Gauss rule on each triangle.

    A triangle is treated as a square with one side collapsed.
    """
    triangles = shapely.constrained_delaunay_triangles(piece)
    a, b, c, _ = np.moveaxis(shapely.get_coordinates(triangles).reshape(-1, 4, 1, 2), 1, 0)
    nodes, weights = unit_rule(order + 1, 2)
    s, t = nodes[:, :1], nodes[:, 1:]
    areas = shapely.area(shapely.get_parts(triangles))[:, None]
    points = a + s * (b - a + t * (c - b))
    return points.reshape(-1, 2), (2 * areas * weights * s[:, 0]).ravel()


def _compressed(
    nodes: np.ndarray, weights: np.ndarray, degree: int
) -> tuple[np.ndarray, np.ndarray]:
    """Thin a rule, keeping positive weights and its integrals of polynomials up to ``degree``.

    By Tchakaloff's theorem, no more nodes are needed than there are polynomials to integrate.
    Non-negative least squares finds them.
    """
    powers = np.add.outer(np.arange(degree + 1), np.arange(degree + 1)).ravel()
    if len(nodes) <= (powers <= degree).sum():
        return nodes, weights
    x = 2 * (nodes - nodes.min(0)) / np.ptp(nodes, axis=0) - 1
    values = np.polynomial.chebyshev.chebvander2d(x[:, 0], x[:, 1], [degree] * 2)
    values = values[:, powers <= degree]
    basis = np.linalg.qr(values)[0].T
    few = optimize.nnls(basis, basis @ weights / weights.sum(), maxiter=50 * len(nodes))[0]
    return nodes[few > 0], few[few > 0] * weights.sum()
