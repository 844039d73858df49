"""The bases of all qualities. Their underscore methods are hooks for this folder alone."""

import abc
import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from contdpp_jax.kernels.frames import Frame
from contdpp_jax.kernels.qualities.densities import AxisDensity
from contdpp_jax.kernels.qualities.edges import guard_by_probing
from contdpp_jax.kernels.qualities.proposers import (
    BLOCK,
    Proposer,
    SamplingProposer,
    SeparableProposer,
)
from contdpp_jax.kernels.scales import as_position, as_scale, as_vector, check_dim
from contdpp_jax.numerics import streams
from contdpp_jax.numerics.checks import as_choice, as_float, as_shape, float_type
from contdpp_jax.numerics.module import Module, replace, static
from contdpp_jax.numerics.streams import from_key
from contdpp_jax.numerics.traced import Traced, point_like, with_fingerprint
from contdpp_jax.reading.tables import BLANK, Header, read_row, read_rows

OFF_CENTRE = 0.377
"""A frame coordinate well inside, at which no function is likely to have a pole or a kink."""

_NO_MASS = (
    "{} has no log_mass(), the logarithm of the integral of q², which normalisers and sets of "
    "varying size need. Define it. A KDPP's draws and cd.Gibbs do without."
)


class Quality(Module):
    """Base class of any quality q(x) ≥ 0. These four members serve the walk and the chains.

    Annotated fields become constructor arguments and pytree leaves.

    A class may set ``reference_measure`` to say what q² is a density against: ``"volume"``,
    ``"sphere"`` for area on a sphere about the origin, or ``"other"``. If it does not, its draws
    decide between the first two. Only under those are its methods checked against each other, and
    can ``Gibbs`` and ``KDPP.mode`` move a point by small steps.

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

    _header = BLANK
    reference_measure: ClassVar[str | None] = None
    _is_discrete: ClassVar[bool] = False  # Whether it settles as ``Rows``.
    _holds_functions = True
    _untrained: ClassVar[tuple[str, ...]] = ()  # Fields that learning leaves alone by default.

    @property
    @abc.abstractmethod
    def dim(self) -> int:
        """The dimension d of a point."""

    @abc.abstractmethod
    def log_value(self, x: Array) -> Array:
        """Log q(x), from ``(..., d)`` to ``(...)``."""

    @abc.abstractmethod
    def sample(self, key: Array, shape: tuple[int, ...] = ()) -> Array:
        """Independent points ``(*shape, d)`` with density proportional to q²."""

    def log_mass(self) -> Array:
        """Log ∫ q². Sets of varying size need it, and so do normalisers."""
        raise ValueError(_NO_MASS.format(type(self).__name__))

    def _validated(self) -> Self:
        """With its leaves as checked arrays. ``Kernel`` calls it: an optimiser skips __init__."""
        return self

    def _snapshot(self) -> "Quality":
        """With its user's functions traced as they now are; see ``numerics.traced``."""
        return TracedQuality.of(self)

    def _proposer(self) -> Proposer:
        return SamplingProposer(self)

    def _extent(self) -> tuple[Any, ...]:
        """The leaves that are places. Any others are the same wherever the origin is."""
        return ()

    def _moved(self, move: Callable[[Any], Any]) -> Self:
        """With ``move`` applied to each leaf of ``_extent``, and checked again."""
        return self

    def _resolved(self) -> Self:
        """With its places in the default precision. It is refused if that cannot resolve them."""
        if not any(isinstance(place, np.ndarray) for place in self._extent()):
            return self
        return self._moved(lambda place: as_float(place, "quality"))

    def _typical_point(self) -> Array:
        """One ordinary point, at which any function that goes with this quality is defined."""
        return self.sample(streams.to_key(jnp.zeros(2, jnp.uint32)), (1,))[0]

    def _box(self) -> tuple[Array, Array] | None:
        """The corners of a box that holds the support, if one is known."""
        return None

    def _moving_frame(self) -> Frame | None:
        """A frame that q rides on: moving it, with q fixed in it, moves every jump of q."""
        return None

    def _edge_guard(self, points: Array) -> Array:
        """Zero, with no derivative in a leaf that moves the support's edge: no score sees that."""
        return guard_by_probing(self, points)

    def _remember(self, header: Header) -> None:
        """Keep what the arguments said of their numbers, so that points can be read to match."""
        vars(self).update(header_attribute(header))

    def _rows(self, x: Any) -> Array:
        if not (isinstance(x, jax.Array) and x.dtype == float_type()):
            x = as_float(read_row(x, "x", self._header, self.dim)[0], "x")
        if x.shape[-1:] != (self.dim,):
            raise ValueError(
                f"x must have shape (..., {self.dim}), got {x.shape}. Put one point in each row."
            )
        return x


class TracedQuality(Quality):
    """A user's own quality, settled."""

    value: Traced
    block: Traced  # ``BLOCK`` draws.
    mass: Traced | None
    name: str = static()
    measure: str | None = static()  # Its class's ``reference_measure``.

    @staticmethod
    def of(quality: Quality) -> "TracedQuality":
        kind, dim = type(quality), quality.dim
        words = jax.ShapeDtypeStruct((2,), jnp.uint32)
        block = Traced.of(lambda q, w: q.sample(streams.to_key(w), (BLOCK,)), quality, words)
        if block.shape != (BLOCK, dim):
            raise ValueError(
                f"{kind.__name__}.sample(key, shape) must give points (*shape, {dim}), but gave "
                f"{block.shape} for shape ({BLOCK},). Keep a last axis, in one dimension too."
            )
        value = Traced.of(lambda q, x: q.log_value(x[None]).reshape(()), quality, point_like(dim))
        mass = None if kind.log_mass is Quality.log_mass else Traced.of(kind.log_mass, quality)
        if (measure := quality.reference_measure) is not None:
            as_choice(measure, "reference_measure", ("volume", "sphere", "other"))
        return TracedQuality(value, block, mass, kind.__name__, measure)

    @property
    def dim(self) -> int:
        return self.block.shape[1]

    def log_value(self, x: Array) -> Array:
        return jnp.vectorize(self.value, signature="(d)->()")(x)

    def sample(self, key: Array, shape: tuple[int, ...] = ()) -> Array:
        count = math.prod(shape)
        blocks = jax.vmap(self.block)(streams.seeds(key, (math.ceil(count / BLOCK),)))
        return blocks.reshape(-1, self.dim)[:count].reshape(*shape, self.dim)

    def log_mass(self) -> Array:
        if self.mass is None:
            raise ValueError(_NO_MASS.format(self.name))
        return self.mass().reshape(())

    def _snapshot(self) -> Quality:
        return self


def header_attribute(header: Header) -> dict[str, Header]:
    """The attribute that holds it. A quality of plain arrays has none, and keeps its structure."""
    is_blank = not (header.names or header.time_unit or header.system)
    return {} if is_blank else {"_header": dataclasses.replace(header, is_binding=False)}


def header_of(quality: Quality) -> Header:
    """The names, the unit of time and the coordinate system of what it was built from."""
    return quality._header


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
    reference_measure = "volume"

    def __init__(self, loc: Any, scale: Any) -> None:
        (loc, scale), header = read_rows(loc, scale, name="loc or scale")
        self.loc, self.scale = self._checked(loc, scale)
        self._remember(header)

    @abc.abstractmethod
    def log_profile(self, u: Array) -> Array:
        """The logarithm of one axis's factor, elementwise."""

    @property
    def dim(self) -> int:
        return self.loc.size

    def log_value(self, x: Array) -> Array:
        return self.log_profile(self._resolved()._frame().locate(self._rows(x))).sum(-1)

    def sample(self, key: Array, shape: int | Sequence[int] = ()) -> Array:
        axis = self._axis()
        uniforms = from_key(key, (axis.uniforms, *as_shape(shape), self.dim))
        return self._resolved()._frame().place(axis.from_uniforms(uniforms))

    def log_mass(self) -> Array:
        return self._frame().log_det + self.dim * self._axis().log_mass()

    def _snapshot(self) -> Self:
        profile = type(self).log_profile
        return (
            self
            if profile.__module__.startswith("contdpp_jax.")
            else with_fingerprint(self, profile)
        )

    def _proposer(self) -> Proposer:
        return SeparableProposer(self._frame(), self._axis())

    def _typical_point(self) -> Array:
        return self._frame().to_world(jnp.full(self.dim, OFF_CENTRE))

    def _moving_frame(self) -> Frame:
        return self._frame()

    def _edge_guard(self, points: Array) -> Array:
        return jnp.zeros((), float_type())

    def _checked(self, loc: Any, scale: Any) -> tuple[Array, Array]:
        name = f"{type(self).__name__} quality"
        dim, scale = as_vector(loc, f"{name}: loc").size, as_scale(scale, f"{name}: scale")
        check_dim(scale, dim, f"{name}: scale")
        return as_position(loc, scale, f"{name}: scale"), scale

    def _validated(self) -> Self:
        loc, scale = self._checked(self.loc, self.scale)
        return replace(self, loc=loc, scale=scale)._snapshot()

    def _frame(self) -> Frame:
        return Frame.of(self.loc.reshape(-1), self.scale)

    def _extent(self) -> tuple[Any, ...]:
        return (self.loc,)

    def _moved(self, move: Callable[[Any], Any]) -> Self:
        return replace(self, loc=move(self.loc))._validated()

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
