"""A quality that is 1 on a region of the plane."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from contdpp_jax.kernels.qualities.base import OFF_CENTRE
from contdpp_jax.kernels.qualities.edges import refuse_moving_edges
from contdpp_jax.kernels.qualities.nodes import Nodes
from contdpp_jax.kernels.qualities.proposers import Proposer
from contdpp_jax.kernels.qualities.thinned import ThinnedQuality
from contdpp_jax.kernels.scales import as_position
from contdpp_jax.numerics import polygons, streams
from contdpp_jax.numerics.roots import choose
from contdpp_jax.plumbing.checks import array_module, as_data, as_float, epsilon, is_traced, require
from contdpp_jax.plumbing.module import replace
from contdpp_jax.reading.tables import read


class Polygon(ThinnedQuality):
    """The uniform quality on a region of the plane: q(x) = 1 inside ``rings``, and 0 outside.

    All points lie in the region, and d is 2. A point is inside if an odd number of rings enclose
    it. So a ring inside another is a hole, and rings that lie apart are separate parts of the
    region. ``fit`` leaves the rings alone by default.

    Args:
        *rings: One or more outlines, each as its ``(n, 2)`` vertices with n at least 3. They may
            run in either direction, and the first vertex need not be repeated at the end.

    Raises:
        ValueError: If there is no ring, or if a ring has the wrong shape, is not finite, or has all
            its vertices on a line.

    Examples:
        >>> frame = cd.quality.Polygon([[0, 0], [3, 0], [3, 3], [0, 3]], [[1, 1], [2, 1], [2, 2]])
        >>> jnp.exp(frame.log_mass()).round(2)
        Array(8.5, dtype=float32)
    """

    rings: tuple[Array, ...]
    reference_measure = "volume"
    _untrained = ("rings",)

    def __init__(self, *rings: Any) -> None:
        self.rings = _checked(rings)

    @property
    def dim(self) -> int:
        return 2

    def log_value(self, x: Array) -> Array:
        x = self._rows(x)
        inside = polygons.contains(*polygons.edges_of(self._resolved().rings), x.reshape(-1, 2))
        # A traced ring that failed its checks is NaN, and the result must be NaN too.
        zero_or_nan = 0 * sum(ring.sum() for ring in lax.stop_gradient(self.rings))
        return jnp.where(inside, zero_or_nan, zero_or_nan - jnp.inf).reshape(x.shape[:-1])

    def log_mass(self) -> Array:
        if is_traced(self.rings):
            return jnp.log(polygons.area(*polygons.edges_of(self.rings), xp=jnp))
        edges = polygons.edges_of([np.asarray(ring, float) for ring in self.rings], np)
        return jnp.log(as_float(polygons.area(*edges, xp=np), "area"))

    def _validated(self) -> Self:
        return replace(self, rings=_checked(self.rings))

    def _proposer(self) -> "_FanProposer":
        apexes = [jnp.broadcast_to(ring.mean(0), ring.shape) for ring in self.rings]
        return _FanProposer(jnp.concatenate(apexes), *polygons.edges_of(self.rings))

    def _nodes(self, cube: Nodes) -> Nodes:
        fan = lax.stop_gradient(self)._proposer()
        x = jax.vmap(fan.swept)(cube.points)
        nodes = Nodes(x, cube.log_masses + jax.vmap(fan.log_thinning)(x))
        return nodes.within_support().scaled_to(self.log_mass())

    def _extent(self) -> tuple[Any, ...]:
        return self.rings

    def _moved(self, move: Callable[[Any], Any]) -> Self:
        return replace(self, rings=tuple(map(move, self.rings)))._validated()

    def _typical_point(self) -> Array:
        return self.rings[0][0] + OFF_CENTRE * (self.rings[0][1] - self.rings[0][0])

    def _box(self) -> tuple[Array, Array]:
        vertices = array_module(self.rings).concatenate(self.rings)
        return vertices.min(0), vertices.max(0)

    def _edge_guard(self, points: Array) -> Array:
        return refuse_moving_edges(self.rings, "the edges of a Polygon")


class _FanProposer(Proposer):
    """The proposer that draws from the triangles between each ring's centre and its edges.

    The triangles cover the region. Unlike a bounding box, they waste nothing on a thin part, or on
    the gap between two parts. Each field is ``(E, 2)``, and holds one corner of the triangle for
    each of the E edges.
    """

    apexes: Array
    starts: Array
    ends: Array

    @property
    def words(self) -> int:
        return 3

    def draw(self, bits: Array) -> Array:
        pick, s, t = streams.to_uniform(bits)
        which = choose(pick, jnp.abs(self._doubled_areas()))
        # Fold a uniform point of the unit square into the triangle s + t ≤ 1.
        s, t = (jnp.where(s + t > 1, 1 - side, side)[:, None] for side in (s, t))
        apex = self.apexes[which]
        return apex + s * (self.starts[which] - apex) + t * (self.ends[which] - apex)

    def swept(self, u: Array) -> Array:
        """Map the unit square evenly onto the triangles: along their edges, and then outward."""
        areas = jnp.abs(self._doubled_areas())
        which = choose(u[:, 0], areas)
        along = (u[:, 0] * areas.sum() - (jnp.cumsum(areas) - areas)[which]) / areas[which]
        start, apex = self.starts[which], self.apexes[which]
        edge = start + jnp.clip(along, 0, 1)[:, None] * (self.ends[which] - start)
        return apex + jnp.sqrt(u[:, 1:]) * (edge - apex)

    def log_mass(self) -> Array:
        return jnp.log(jnp.abs(self._doubled_areas()).sum() / 2)

    def log_thinning(self, x: Array) -> Array:
        """Keep a point of the region with chance 1 / the number of triangles that cover it."""
        a, b, c = (corner[None] - x[:, None] for corner in (self.apexes, self.starts, self.ends))
        sign = jnp.sign(self._doubled_areas())[None]
        sides = [polygons.cross(p, q) * sign > 0 for p, q in ((a, b), (b, c), (c, a))]
        cover = (sides[0] & sides[1] & sides[2]).sum(1, dtype=x.dtype)
        inside = polygons.contains(self.starts, self.ends, x)
        return jnp.where(inside, -jnp.log(jnp.maximum(cover, 1)), -jnp.inf)

    def _doubled_areas(self) -> Array:
        """Return twice the signed area of each triangle."""
        return polygons.cross(self.starts - self.apexes, self.ends - self.apexes)


def _checked(rings: Sequence[Any]) -> tuple[Array, ...]:
    if not rings:
        raise ValueError("Polygon needs at least one ring: an (n, 2) array of its vertices.")
    return tuple(_as_ring(ring, f"Polygon quality: ring {i}") for i, ring in enumerate(rings))


def _as_ring(vertices: Any, name: str) -> Array:
    """Return one ring's checked ``(n, 2)`` vertices, in the precision of ``as_position``."""
    vertices = read(vertices, name, dim=2)[0]
    ring = as_data(vertices, name)
    if ring.ndim != 2 or ring.shape[1] != 2 or len(ring) < 3:
        raise ValueError(
            f"{name} must have shape (n, 2) with n at least 3 to have an area, got {ring.shape}. "
            "Pass each ring as an argument of its own, as in Polygon(*rings)."
        )

    def has_area(ring: Any, xp: Any) -> Any:
        # A ring counts as a line if its area is under about this many ε of its extent squared.
        min_area = 16
        spokes = ring - ring[:1]
        spokes /= xp.abs(spokes).max()
        return xp.abs(polygons.cross(spokes[:-1], spokes[1:])).sum() > min_area * epsilon()

    message = f"{name} has no area: its vertices lie on a line. Drop it, or mend them."
    ring = require(ring, has_area, message)
    extent = (ring.max(0) - ring.min(0)).max()
    return as_position(ring if is_traced(ring) else vertices, extent, name)
