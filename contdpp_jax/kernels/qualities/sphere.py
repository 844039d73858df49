"""The uniform quality on a sphere, and Metropolis steps that stay on a sphere."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from contdpp_jax.kernels.qualities.base import Quality
from contdpp_jax.kernels.qualities.nodes import Nodes
from contdpp_jax.kernels.qualities.proposers import Proposer
from contdpp_jax.numerics import streams
from contdpp_jax.plumbing.checks import as_count, as_key, as_shape, float_type
from contdpp_jax.plumbing.module import static


class Sphere(Quality):
    """The uniform quality on the unit sphere: q(x)² = 1 there, as a density against surface area.

    Every point that is drawn is a unit vector, such as a direction or a normalised embedding. A
    similarity still sees the straight-line distance between two points, which is at most 2.
    ``log_value`` counts a point as on the sphere if its norm is within 0.001 of 1.

    Args:
        dim: The number of coordinates, at least 2. So ``Sphere(2)`` is a circle, and ``Sphere(3)``
            is the surface of a ball. It is static under ``jit``.

    Raises:
        ValueError: If ``dim`` is not an integer of at least 2.

    Examples:
        >>> kernel = cd.Kernel(cd.quality.Sphere(3), cd.similarity.Matern(0.5))
        >>> jnp.linalg.norm(cd.KDPP(kernel, k=2).sample(jax.random.key(0)), axis=1).round(3)
        Array([1., 1.], dtype=float32)
    """

    _dim: int = static()
    reference_measure = "sphere"
    _shown = ("dim",)

    def __init__(self, dim: int) -> None:
        self._dim = as_count(dim, "Sphere quality: dim", 2)

    @property
    def dim(self) -> int:
        return self._dim

    def log_value(self, x: Array) -> Array:
        tolerance = 1e-3  # A norm may be this far from 1, which allows for points in float16.
        radius = jnp.linalg.norm(self._rows(x), axis=-1)
        return jnp.where(jnp.abs(radius - 1) <= tolerance, jnp.zeros_like(radius), -jnp.inf)

    def sample(self, key: Array, shape: int | Sequence[int] = ()) -> Array:
        seed = streams.seeds(as_key(key))
        return directions(streams.words(seed, 0, (*as_shape(shape), self.dim)))

    def log_mass(self) -> Array:
        return jnp.asarray(log_area(self.dim), float_type())

    def _snapshot(self) -> Quality:
        return self if type(self) is Sphere else super()._snapshot()

    def _proposer(self) -> Proposer:
        return _SphereProposer(self.dim)

    def _nodes(self, cube: Nodes) -> Nodes:
        """On a sphere in three coordinates, the height is uniform. A circle has none."""
        height = (self.dim - 2) * (2 * cube.points[..., -1] - 1)
        radius, angle = jnp.sqrt(1 - height**2), 2 * math.pi * cube.points[..., 0]
        x = jnp.stack([radius * jnp.cos(angle), radius * jnp.sin(angle), height][: self.dim], -1)
        return Nodes(x, cube.log_masses).scaled_to(self.log_mass())


class _SphereProposer(Proposer):
    dim: int = static()

    @property
    def words(self) -> int:
        return self.dim

    def draw(self, bits: Array) -> Array:
        return directions(bits.T)

    def log_mass(self) -> Array:
        return jnp.asarray(log_area(self.dim), float_type())


def log_area(dim: int) -> float:
    """The logarithm of the area of the unit sphere in ``dim`` coordinates."""
    return math.log(2) + dim / 2 * math.log(math.pi) - math.lgamma(dim / 2)


def directions(bits: Array) -> Array:
    """Turn ``(..., d)`` random words into uniformly random unit vectors of the same shape."""
    normals = streams.to_normal(streams.to_uniform(bits))
    return normals / jnp.linalg.norm(normals, axis=-1, keepdims=True)


def stepped(measure: str, x: Array, step: Array, bits: Array) -> Array:
    """Move ``(n, d)`` points by a symmetric ``step``, as a Metropolis proposal under ``measure``.

    On a sphere only the step's length is used. Its direction is drawn from the ``(n, d)`` random
    words ``bits``, and the result is projected back onto the sphere.
    """
    if measure != "sphere":
        return x + step
    length = jnp.linalg.norm(step, axis=-1, keepdims=True)
    return at_radius_of(x, x + length * directions(bits))


def at_radius_of(old: Array, new: Array) -> Array:
    """Rescale each point of ``new`` to the norm of the matching point of ``old``."""
    before, after = (jnp.linalg.norm(x, axis=-1, keepdims=True) for x in (old, new))
    return new * (before / after)
