"""What the samplers ask of a quality and of a similarity."""

import abc
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from contdpp_jax.kernels.scales import Frame, as_scale, as_vector, check_dim, check_resolvable
from contdpp_jax.numerics.checks import as_shape, concrete, require
from contdpp_jax.numerics.linalg import fold_last, safe_log
from contdpp_jax.numerics.module import Module
from contdpp_jax.numerics.quadrature import even_edges, panel_rule, widening_edges
from contdpp_jax.numerics.roots import invert_cdf, panel_masses
from contdpp_jax.numerics.streams import from_key
from contdpp_jax.numerics.transforms import eagerly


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
    _uniforms: ClassVar[int] = 2  # How many ``_from_uniforms`` takes for one draw.
    _bulk: ClassVar[float | None] = None  # The least |u| that a grid must cover.
    _moment_reach: ClassVar[float | None] = None  # ``reach`` for q² times a polynomial.
    _most_degree: ClassVar[float] = np.inf  # The highest p with ∫ u^2p q² finite.

    def __init__(self, loc: Any, scale: Any) -> None:
        self.loc, self.scale = self._checked(loc, scale)

    @abc.abstractmethod
    def log_profile(self, u: Array) -> Array:
        """The logarithm of one axis's factor, elementwise."""

    @property
    def dim(self) -> int:
        return self.loc.size

    def log_value(self, x: Array) -> Array:
        return self.log_profile(self._frame().to_frame(self._rows(x))).sum(-1)

    def sample(self, key: Array, shape: int | Sequence[int] = ()) -> Array:
        u = self._from_uniforms(from_key(key, (self._uniforms, *as_shape(shape), self.dim)))
        return self._clip(self._frame().to_world(u))

    def log_mass(self) -> Array:
        return self._frame().log_det + self.dim * self._log_profile_mass()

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
        return self._replace(loc=loc, scale=scale)

    def _frame(self) -> Frame:
        return Frame.of(self.loc.reshape(-1), self.scale, None)

    def _extent(self) -> tuple[Any, ...]:
        """The leaves that bound the quality's distance from the origin."""
        return (self.loc,)

    def _clip(self, x: Array) -> Array:
        """Undo rounding that carried ``x`` out of the support."""
        return x

    def _inside(self, x: Array, u: Array) -> Array:
        """Undo rounding that carried frame coordinates ``u`` across the support's edge."""
        return u

    def _density(self, u: Array) -> Array:
        return jnp.exp(2 * self.log_profile(u))

    def _log_root_density(self, u: Array) -> Array:
        """The profile, scaled so that its square integrates to 1."""
        return self.log_profile(u) - self._log_profile_mass() / 2

    def _wide_edges(self, panels: int = 128) -> Array:
        """Panels that hold q² times any allowed polynomial."""
        return jnp.asarray(widening_edges(self._moment_reach or self.reach, panels))

    def _log_profile_mass(self) -> Array:
        return jnp.log(panel_masses(self._density, self._wide_edges()).sum())

    def _mass_beyond(self, half_width: Array) -> Array:
        edges = self._wide_edges()
        sides = jnp.minimum(edges, -half_width), jnp.maximum(edges, half_width)
        return sum(panel_masses(self._density, side).sum() for side in sides)  # type: ignore[return-value]

    def _from_uniforms(self, uniforms: Array) -> Array:
        """Draws from one axis's q², each made of the uniforms along the first axis."""
        edges = self._wide_edges()
        masses = panel_masses(self._density, edges)
        draw = jax.vmap(lambda pair: invert_cdf(pair, self._density, edges, masses), 1)
        return draw(uniforms.reshape(2, -1)).reshape(uniforms.shape[1:])

    def _fourier(self, omega: Array, t: Array | None = None) -> Array:
        """∫ q²(u) exp(iωu) du over u > t (all u by default), over ∫ q²."""
        edges = even_edges(self.reach, 128)
        nodes, weights = panel_rule(edges if t is None else jnp.maximum(edges, t))
        masses = weights * self._density(nodes) * jnp.exp(-self._log_profile_mass())

        def add(total: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
            angle = omega * node[0]
            return total + lax.complex(node[1] * jnp.cos(angle), node[1] * jnp.sin(angle)), None

        zero = jnp.zeros_like(omega)
        total = lax.scan(add, lax.complex(zero, zero), (nodes, masses))[0]
        return jnp.where(jnp.abs(omega) * self.reach > 12 * 128, jnp.nan, total)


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
        return self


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
    # Quadrature panel widths, in scales: the one aimed for, and the widest that is sound.
    _panel: ClassVar[float] = 1.0
    _widest_panel: ClassVar[float] = 3.0
    _kinked: ClassVar[bool] = False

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
        return self._product(self._frame(r.shape[-1]).to_frame(r))

    def _product(self, r: Array) -> Array:
        return fold_last(jnp.multiply, self.profile(r))

    def _log_product(self, r: Array) -> Array:
        return safe_log(self.profile(r)).sum(-1)

    def _frame(self, dim: int) -> Frame:
        return Frame.of(jnp.zeros(dim, self.scale.dtype), self.scale, None)

    def _validated(self) -> Self:
        name = f"{type(self).__name__} similarity: scale"
        checked = self._replace(scale=as_scale(self.scale, name))
        if self._is_built_in():
            return checked
        message = (
            f"{type(self).__name__} similarity: the profile must be 1 at 0 and positive "
            "semidefinite, and on a grid it misses that by {}. Use a valid correlation function."
        )
        flaw = require(eagerly(_flaw, checked), lambda v, xp: v < 1e-4, message)
        return checked._replace(scale=eagerly(lambda s, f: s + 0 * f, checked.scale, flaw))

    def _check_against(self, quality: Quality) -> Self:
        name = f"{type(self).__name__} similarity: scale"
        check_dim(self.scale, quality.dim, name)
        if isinstance(quality, SeparableQuality) and concrete(self.scale) is not None:
            for position in quality._extent():
                check_resolvable(position, self.scale, name)
        return self


@jax.jit
def _flaw(similarity: SeparableSimilarity) -> Array:
    """How far the profile is from a correlation function, judged on a grid."""
    grid = jnp.arange(64) / 4
    matrix = lax.stop_gradient(similarity).profile(grid[:, None] - grid[None])
    return jnp.maximum(-jnp.linalg.eigvalsh(matrix)[0], jnp.abs(matrix[0, 0] - 1))
