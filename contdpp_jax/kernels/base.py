"""What the samplers ask of a quality and of a similarity."""

import abc
import math
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from contdpp_jax.kernels.correlations import Correlation
from contdpp_jax.kernels.densities import AxisDensity
from contdpp_jax.kernels.frames import Frame
from contdpp_jax.kernels.scales import as_scale, as_vector, check_dim, check_resolvable
from contdpp_jax.numerics.checks import as_shape, concrete, require
from contdpp_jax.numerics.module import Module, replace
from contdpp_jax.numerics.streams import from_key
from contdpp_jax.numerics.transforms import eagerly

_FLAW = 1e-4  # How far float32 rounding may leave a valid profile from a correlation function.


class Quality(Module):
    """Base class of any quality q(x) ≥ 0. These four members serve the Markov chains.

    Annotated fields become constructor arguments and pytree leaves.

    >>> class Disc(cd.quality.Quality):
    ...     radius: jax.Array
    ...     dim = 2
    ...
    ...     def log_value(self, x):
    ...         return jnp.where(jnp.linalg.norm(x, axis=-1) <= self.radius, 0.0, -jnp.inf)
    ...
    ...     def log_mass(self):
    ...         return jnp.log(jnp.pi * self.radius**2)
    ...
    ...     def sample(self, key, shape=()):
    ...         return self.radius * jax.random.ball(key, 2, shape=shape)
    >>> cd.Kernel(Disc(2.0), cd.similarity.Gaussian(0.5)).dim
    2
    """

    @property
    @abc.abstractmethod
    def dim(self) -> int:
        """The dimension d of a point."""

    @abc.abstractmethod
    def log_value(self, x: Array) -> Array:
        """log q(x), from ``(..., d)`` to ``(...)``."""

    @abc.abstractmethod
    def sample(self, key: Array, shape: tuple[int, ...] = ()) -> Array:
        """Independent points ``(*shape, d)`` with density proportional to q²."""

    def log_mass(self) -> Array:
        """log ∫ q². Only ``BirthDeath`` needs it."""
        raise ValueError(
            f"{type(self).__name__} has no log_mass(), the logarithm of the integral of "
            "q², which sets of varying size need. Define it, or use cd.Gibbs."
        )

    def _validated(self) -> Self:
        """With its leaves as checked arrays. ``Kernel`` calls it: an optimiser skips __init__."""
        return self


class SeparableQuality(Quality):
    """Base class of q(x) = Π exp(log_profile(u)), u = (x - loc) / scale; serves every method.

    The profile must be smooth on the scale of 1, apart from a kink at 0, and q² must be
    negligible for |u| > ``reach``.

    >>> class Sech(cd.quality.SeparableQuality):
    ...     reach = 18.0
    ...
    ...     def log_profile(self, u):
    ...         return -jnp.logaddexp(u, -u)
    >>> kernel = cd.Kernel(Sech(0.0, 1.0), cd.similarity.Gaussian(0.5))
    >>> cd.KDPP(cd.spectral(kernel), k=3).sample(jax.random.key(0)).shape
    (3, 1)
    """

    loc: Array
    scale: Array
    reach: ClassVar[float] = 9.0

    def __init__(self, loc: Any, scale: Any) -> None:
        self.loc, self.scale = self._checked(loc, scale)

    @abc.abstractmethod
    def log_profile(self, u: Array) -> Array:
        """The logarithm of one axis's factor, elementwise."""

    @property
    def dim(self) -> int:
        return self.loc.size

    def log_value(self, x: Array) -> Array:
        return self.log_profile(self._frame().locate(self._rows(x))).sum(-1)

    def sample(self, key: Array, shape: int | Sequence[int] = ()) -> Array:
        axis = self._axis()
        uniforms = from_key(key, (axis.uniforms, *as_shape(shape), self.dim))
        return self._frame().place(axis.from_uniforms(uniforms))

    def log_mass(self) -> Array:
        return self._frame().log_det + self.dim * self._axis().log_mass()

    def _rows(self, x: Any) -> Array:
        x = jnp.asarray(x)
        if x.shape[-1:] != (self.dim,):
            raise ValueError(
                f"x must have shape (..., {self.dim}), got {x.shape}. Put one point in each row."
            )
        return x

    def _checked(self, loc: Any, scale: Any) -> tuple[Array, Array]:
        name = f"{type(self).__name__} quality"
        loc, scale = as_vector(loc, f"{name}: loc"), as_scale(scale, f"{name}: scale")
        check_dim(scale, loc.size, f"{name}: scale")
        return check_resolvable(loc, scale, f"{name}: scale"), scale

    def _validated(self) -> Self:
        loc, scale = self._checked(self.loc, self.scale)
        return replace(self, loc=loc, scale=scale)

    def _frame(self) -> Frame:
        return Frame.of(self.loc.reshape(-1), self.scale)

    def _extent(self) -> tuple[Any, ...]:
        """The leaves that bound the quality's distance from the origin."""
        return (self.loc,)

    def _axis(self) -> AxisDensity:
        return _ProfileDensity(self)

    def _unless_reshaped(self, family: type["SeparableQuality"], known: AxisDensity) -> AxisDensity:
        """``known``, unless a subclass of the built-in ``family`` has a profile of its own."""
        return known if type(self).log_profile is family.log_profile else _ProfileDensity(self)


class _ProfileDensity(AxisDensity):
    """The axis of a user's quality, of which only the profile is known."""

    quality: SeparableQuality

    def log_profile(self, u: Array) -> Array:
        return self.quality.log_profile(u)

    @property
    def reach(self) -> float:
        return self.quality.reach


class Similarity(Module):
    """Base class of any positive semidefinite k(x, y). ``__call__`` serves the chains.

    Annotated fields become constructor arguments and pytree leaves.

    >>> class Matern32(cd.similarity.Similarity):
    ...     scale: jax.Array
    ...
    ...     def __call__(self, x, y):
    ...         r = jnp.sqrt(3 * jnp.sum((x - y) ** 2, axis=-1)) / self.scale
    ...         return (1 + r) * jnp.exp(-r)
    >>> float(Matern32(0.5)(jnp.zeros(2), jnp.zeros(2)))
    1.0
    """

    @abc.abstractmethod
    def __call__(self, x: Array, y: Array) -> Array:
        """k(x, y), from two ``(..., d)`` arrays that broadcast to ``(...)``.

        The last axis is always a point's coordinates, in one dimension too.
        """

    def _matrix(self, x: Array, y: Array) -> Array:
        """k between all rows of ``(n, d)`` and ``(m, d)``."""
        return self(x[:, None], y[None])

    def _is_built_in(self) -> bool:
        """Whether it is known to be positive semidefinite."""
        return type(self).__module__.startswith("contdpp_jax.")

    def _validated(self) -> Self:
        return self

    def _check_against(self, quality: Quality) -> Self:
        """Refuse a quality that this similarity has no DPP with."""
        return self

    def _rank(self, dim: int) -> float:
        """The most points that can have a positive determinant."""
        return math.inf


class SeparableSimilarity(Similarity):
    """Base class of k(x, y) = Π profile(r), r = (x - y) / scale; serves every method.

    The profile must be even, positive definite, smooth on the scale of 1 and equal to 1
    at 0. ``rff`` also needs ``frequencies``.

    >>> class Sech(cd.similarity.SeparableSimilarity):
    ...     def profile(self, r):
    ...         return 2 * jnp.exp(-jnp.logaddexp(r, -r))
    >>> kernel = cd.Kernel(cd.quality.Uniform(0.0, 1.0), Sech(0.1))
    >>> cd.KDPP(cd.spectral(kernel), k=3).sample(jax.random.key(0)).shape
    (3, 1)
    """

    scale: Array

    def __init__(self, scale: Any) -> None:
        self.scale = as_scale(scale, f"{type(self).__name__} similarity: scale")

    @abc.abstractmethod
    def profile(self, r: Array) -> Array:
        """One axis's factor, elementwise."""

    def frequencies(self, key: Array, shape: tuple[int, ...]) -> Array:
        """Independent draws ω with E cos(ωr) = profile(r)."""
        raise ValueError(
            f"{type(self).__name__} has no frequencies(key, shape), which rff needs. "
            "Define it, or use cd.spectral or cd.nystrom."
        )

    def __call__(self, x: Array, y: Array) -> Array:
        r = jnp.subtract(*jnp.broadcast_arrays(jnp.asarray(x), jnp.asarray(y)))
        return self._correlation().product(self._frame(r.shape[-1]).to_frame(r))

    def _correlation(self) -> Correlation:
        return _ProfileCorrelation(self)

    def _frame(self, dim: int) -> Frame:
        return Frame.of(jnp.zeros(dim, self.scale.dtype), self.scale)

    def _validated(self) -> Self:
        name = f"{type(self).__name__} similarity: scale"
        checked = replace(self, scale=as_scale(self.scale, name))
        if self._is_built_in():
            return checked
        message = (
            f"{type(self).__name__} similarity: the profile must be 1 at 0 and positive "
            "semidefinite, and on a grid it misses that by {}. Use a valid correlation function."
        )
        flaw = require(eagerly(_flaw, checked), lambda v, xp: v < _FLAW, message)
        return replace(checked, scale=eagerly(lambda s, f: s + 0 * f, checked.scale, flaw))

    def _check_against(self, quality: Quality) -> Self:
        name = f"{type(self).__name__} similarity: scale"
        check_dim(self.scale, quality.dim, name)
        if isinstance(quality, SeparableQuality) and concrete(self.scale) is not None:
            for position in quality._extent():
                check_resolvable(position, self.scale, name)
        return self


class _ProfileCorrelation(Correlation):
    """That of a similarity of which only the profile is known."""

    similarity: SeparableSimilarity

    def profile(self, r: Array) -> Array:
        return self.similarity.profile(r)


@jax.jit
def _flaw(similarity: SeparableSimilarity) -> Array:
    """How far the profile is from a correlation function, judged on a grid."""
    grid = jnp.arange(64) / 4
    matrix = lax.stop_gradient(similarity).profile(grid[:, None] - grid[None])
    return jnp.maximum(-jnp.linalg.eigvalsh(matrix)[0], jnp.abs(matrix[0, 0] - 1))
