"""A quality that is 1 on a region of the plane."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from contdpp_jax.kernels.qualities.base import OFF_CENTRE
from contdpp_jax.kernels.qualities.edges import refuse_moving_edges
from contdpp_jax.kernels.qualities.proposers import Proposer
from contdpp_jax.kernels.qualities.thinned import ThinnedQuality
from contdpp_jax.kernels.scales import as_position
from contdpp_jax.numerics import polygons, streams
from contdpp_jax.numerics.checks import as_data, as_float, epsilon, is_traced, require
from contdpp_jax.numerics.module import replace
from contdpp_jax.numerics.roots import choose
from contdpp_jax.reading.tables import read

_FLAT = 16  # A ring whose area is under this many ε of its extent squared is a line.


class Polygon(ThinnedQuality):
    """q(x) = 1 inside ``rings`` by the even-odd rule, so a ring inside another is a hole.

    A ring is its ``(n, 2)`` vertices, in either direction, closed or not.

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
        broken = 0 * sum(ring.sum() for ring in lax.stop_gradient(self.rings))
        return jnp.where(inside, broken, broken - jnp.inf).reshape(x.shape[:-1])

    def log_mass(self) -> Array:
        if is_traced(self.rings):
            return jnp.log(polygons.area(*polygons.edges_of(self.rings), xp=jnp))
        edges = polygons.edges_of([np.asarray(ring, float) for ring in self.rings], np)
        return jnp.log(as_float(polygons.area(*edges, xp=np), "area"))

    def _validated(self) -> Self:
        return replace(self, rings=_checked(self.rings))

    def _proposer(self) -> Proposer:
        apexes = [jnp.broadcast_to(ring.mean(0), ring.shape) for ring in self.rings]
        return _FanProposer(jnp.concatenate(apexes), *polygons.edges_of(self.rings))

    def _extent(self) -> tuple[Any, ...]:
        return self.rings

    def _moved(self, move: Callable[[Any], Any]) -> Self:
        return replace(self, rings=tuple(map(move, self.rings)))._validated()

    def _typical_point(self) -> Array:
        return self.rings[0][0] + OFF_CENTRE * (self.rings[0][1] - self.rings[0][0])

    def _box(self) -> tuple[Array, Array]:
        vertices = (jnp if is_traced(self.rings) else np).concatenate(self.rings)
        return vertices.min(0), vertices.max(0)

    def _edge_guard(self, points: Array) -> Array:
        return refuse_moving_edges(self.rings, "the edges of a Polygon")


class _FanProposer(Proposer):
    """The triangles from each ring's centre to its edges, which cover the region.

    Unlike a bounding box, they waste nothing on a thin part, or on the gap between two parts.
    """

    apexes: Array
    starts: Array
    ends: Array

    @property
    def words(self) -> int:
        return 3

    def draw(self, bits: Array) -> Array:
        pick, s, t = streams.to_uniform(bits)
        which = choose(pick, jnp.abs(self._turns()))
        s, t = (jnp.where(s + t > 1, 1 - side, side)[:, None] for side in (s, t))
        apex = self.apexes[which]
        return apex + s * (self.starts[which] - apex) + t * (self.ends[which] - apex)

    def log_mass(self) -> Array:
        return jnp.log(jnp.abs(self._turns()).sum() / 2)

    def log_thinning(self, x: Array) -> Array:
        """One over the number of triangles that cover a point inside."""
        a, b, c = (corner[None] - x[:, None] for corner in (self.apexes, self.starts, self.ends))
        sign = jnp.sign(self._turns())[None]
        sides = [polygons.cross(p, q) * sign > 0 for p, q in ((a, b), (b, c), (c, a))]
        cover = (sides[0] & sides[1] & sides[2]).sum(1, dtype=x.dtype)
        inside = polygons.contains(self.starts, self.ends, x)
        return jnp.where(inside, -jnp.log(jnp.maximum(cover, 1)), -jnp.inf)

    def _turns(self) -> Array:
        return polygons.cross(self.starts - self.apexes, self.ends - self.apexes)


def _checked(rings: Sequence[Any]) -> tuple[Array, ...]:
    if not rings:
        raise ValueError("Polygon needs at least one ring: an (n, 2) array of its vertices.")
    return tuple(_as_ring(ring, f"Polygon quality: ring {i}") for i, ring in enumerate(rings))


def _as_ring(vertices: Any, name: str) -> Array:
    vertices = read(vertices, name, dim=2)[0]
    ring = as_data(vertices, name)
    if ring.ndim != 2 or ring.shape[1] != 2 or len(ring) < 3:
        raise ValueError(
            f"{name} must have shape (n, 2) with n at least 3 to have an area, got {ring.shape}. "
            "Pass each ring as an argument of its own, as in Polygon(*rings)."
        )

    def has_area(ring: Any, xp: Any) -> Any:
        spokes = ring - ring[:1]
        spokes /= xp.abs(spokes).max()
        return xp.abs(polygons.cross(spokes[:-1], spokes[1:])).sum() > _FLAT * epsilon()

    message = f"{name} has no area: its vertices lie on a line. Drop it, or mend them."
    ring = require(ring, has_area, message)
    extent = (ring.max(0) - ring.min(0)).max()
    return as_position(ring if is_traced(ring) else vertices, extent, name)
