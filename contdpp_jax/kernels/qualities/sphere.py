"""The uniform quality on a sphere."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from contdpp_jax.kernels.qualities.base import Quality
from contdpp_jax.kernels.qualities.proposers import Proposer
from contdpp_jax.numerics import streams
from contdpp_jax.numerics.checks import as_count, as_key, as_shape, float_type
from contdpp_jax.numerics.module import static

_THICKNESS = 1e-3  # How far from the sphere a point on it may lie. It allows for float16.


class Sphere(Quality):
    """q(x)² = 1 on the unit sphere, against surface area. Normalised embeddings live there.

    Args:
        dim: The number of coordinates, at least 2. So ``Sphere(3)`` is the surface of a ball.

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
        radius = jnp.linalg.norm(self._rows(x), axis=-1)
        return jnp.where(jnp.abs(radius - 1) <= _THICKNESS, jnp.zeros_like(radius), -jnp.inf)

    def sample(self, key: Array, shape: int | Sequence[int] = ()) -> Array:
        return directions(
            streams.words(streams.seeds(as_key(key)), 0, (*as_shape(shape), self.dim))
        )

    def log_mass(self) -> Array:
        return jnp.asarray(log_area(self.dim), float_type())

    def _snapshot(self) -> Quality:
        return self if type(self) is Sphere else super()._snapshot()

    def _proposer(self) -> Proposer:
        return _SphereProposer(self.dim)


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
    """Uniform unit vectors ``(..., d)``, from as many random words."""
    normals = streams.to_normal(streams.to_uniform(bits))
    return normals / jnp.linalg.norm(normals, axis=-1, keepdims=True)


def stepped(measure: str, x: Array, step: Array, bits: Array) -> Array:
    """``(n, d)`` points after a symmetric ``step``, as a Metropolis proposal under ``measure``.

    On a sphere the step keeps its length, takes a direction from ``bits``, and is projected back.
    """
    if measure != "sphere":
        return x + step
    return at_radius_of(x, x + jnp.linalg.norm(step, axis=-1, keepdims=True) * directions(bits))


def at_radius_of(old: Array, new: Array) -> Array:
    """Each point of ``new``, scaled onto the sphere that the same point of ``old`` is on."""
    before, after = (jnp.linalg.norm(x, axis=-1, keepdims=True) for x in (old, new))
    return new * (before / after)
