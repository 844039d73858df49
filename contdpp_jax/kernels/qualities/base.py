"""The base classes of all qualities.

Their underscore methods are hooks that only ``kernels/`` calls. Other folders use the functions in
``kernels/support.py`` and ``kernels/separable.py``.
"""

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
from contdpp_jax.kernels.qualities.nodes import Nodes, around_draws
from contdpp_jax.kernels.qualities.proposers import (
    GROUP,
    Proposer,
    SamplingProposer,
    SeparableProposer,
)
from contdpp_jax.kernels.scales import as_position, as_scale, as_vector, check_dim
from contdpp_jax.numerics import streams
from contdpp_jax.numerics.streams import from_key
from contdpp_jax.plumbing.checks import as_choice, as_float, as_shape, float_type
from contdpp_jax.plumbing.module import Module, replace, static
from contdpp_jax.plumbing.traced import Traced, point_like, with_fingerprint
from contdpp_jax.reading.tables import BLANK, Header, read_row, read_rows

OFF_CENTRE = 0.377
"""A coordinate well inside (0, 1), at which no function is likely to have a pole or a kink."""

# The error for a user's quality that does not define ``log_mass``.
_NO_MASS = (
    "{} has no log_mass(), the logarithm of the integral of q², which normalisers and sets of "
    "varying size need. Define it. A KDPP's draws and cd.Gibbs do without."
)


class Quality(Module):
    """The base class of a quality q(x) ≥ 0, which says where points tend to lie.

    The density of a set has a factor q(x)² for each of its points. So apart from the repulsion,
    points follow q², and not q.

    To write your own, subclass this and define ``dim``, ``log_value`` and ``sample``. The class
    then works with a ``KDPP``'s draws, ``Gibbs`` and ``Metropolis``. Define ``log_mass`` too for a
    ``DPP``, scores, ``fit`` and ``BirthDeath``. Annotated fields become constructor arguments and
    pytree leaves.

    Attributes:
        reference_measure: A class attribute that says what q² is a density against: ``"volume"``,
            ``"sphere"`` for area on a sphere about the origin, or ``"other"``. If a class does not
            set it, its draws decide. Only under the first two are the methods checked against each
            other, and can ``Gibbs`` and ``KDPP.mode`` move a point by small steps.

    Examples:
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
    _is_discrete: ClassVar[bool] = False  # Whether its snapshot is a ``Rows``.
    _holds_functions = True
    _untrained: ClassVar[tuple[str, ...]] = ()  # Fields that learning leaves alone by default.

    @property
    @abc.abstractmethod
    def dim(self) -> int:
        """The number d of coordinates that a point has."""

    @abc.abstractmethod
    def log_value(self, x: Array) -> Array:
        """Evaluate log q(x). Twice this is the log of the density q², up to ``log_mass``.

        Args:
            x: ``(..., d)`` points. The last axis holds the coordinates, even when d is 1.

        Returns:
            ``(...)`` values, which are -inf outside the support.
        """

    @abc.abstractmethod
    def sample(self, key: Array, shape: tuple[int, ...] = ()) -> Array:
        """Draw independent points with density proportional to q². They do not repel.

        Args:
            key: A PRNG key.
            shape: The shape of the batch of points. It is static under ``jit``.

        Returns:
            ``(*shape, d)`` points.
        """

    def log_mass(self) -> Array:
        """Compute log ∫ q², which normalisers and sets of varying size need.

        Returns:
            A scalar. The integral is against the quality's ``reference_measure``, so for ``Points``
            it is the sum of the weights.

        Raises:
            ValueError: If a subclass of your own does not define this method.
        """
        raise ValueError(_NO_MASS.format(type(self).__name__))

    def _validated(self) -> Self:
        """Return this with checked leaves. ``Kernel`` calls it, as an optimiser skips __init__."""
        return self

    def _snapshot(self) -> "Quality":
        """Return this quality with the user's functions traced; see ``plumbing.traced``."""
        return TracedQuality.of(self)

    def _proposer(self) -> Proposer:
        """Return the source of candidate points for the samplers that have no spectrum."""
        return SamplingProposer(self)

    def _nodes(self, cube: Nodes) -> Nodes:
        """Turn quadrature rules on the unit cube into rules for q²; see ``nodes.py``."""
        return around_draws(self, cube)

    def _extent(self) -> tuple[Any, ...]:
        """Return the leaves that are positions. No other leaf depends on where the origin is."""
        return ()

    def _moved(self, move: Callable[[Any], Any]) -> Self:
        """Return a checked copy, with ``move`` applied to each leaf of ``_extent``."""
        return self

    def _resolved(self) -> Self:
        """Cast the positions to the default precision, or raise if it cannot resolve them."""
        if not any(isinstance(position, np.ndarray) for position in self._extent()):
            return self
        return self._moved(lambda position: as_float(position, "quality"))

    def _typical_point(self) -> Array:
        """One ordinary point, at which any function that goes with this quality is defined."""
        return self.sample(streams.to_key(jnp.zeros(2, jnp.uint32)), (1,))[0]

    def _atoms(self) -> tuple[Array, Array] | None:
        """Do the work of ``support.atoms_of``."""
        return None

    def _first_points(self, key: Array, count: int) -> Array:
        """Do the work of ``support.first_points``."""
        return self.sample(key, (count,)).astype(float_type())

    def _box(self) -> tuple[Array, Array] | None:
        """The corners of a box that holds the support, if one is known."""
        return None

    def _covering(self, u: Array) -> Array | None:
        """Do the work of ``support.covering``."""
        box = self._box()
        return None if box is None else box[0][None] + u * (box[1] - box[0])[None]

    def _moving_frame(self) -> Frame | None:
        """Return a frame that moves with the leaves, and in which q stays fixed, or None.

        Every jump of q moves with that frame; see ``support.reparametrised``.
        """
        return None

    def _edge_guard(self, points: Array) -> Array:
        """Return a zero that refuses a derivative in any leaf that moves the support's edge."""
        return guard_by_probing(self, points)

    def _remember(self, header: Header) -> None:
        """Keep the arguments' column names and units, so that points can be read to match."""
        vars(self).update(header_attribute(header))

    def _rows(self, x: Any) -> Array:
        """Read a user's points as a ``(..., d)`` array in the default precision."""
        if not (isinstance(x, jax.Array) and x.dtype == float_type()):
            x = as_float(read_row(x, "x", self._header, self.dim)[0], "x")
        if x.shape[-1:] != (self.dim,):
            raise ValueError(
                f"x must have shape (..., {self.dim}), got {x.shape}. Put one point in each row."
            )
        return x


class TracedQuality(Quality):
    """The snapshot of a user's own quality.

    Attributes:
        value: The traced ``log_value``, of one ``(d,)`` point.
        group: The traced ``sample``, from two random words to ``(GROUP, d)`` points.
        mass: The traced ``log_mass``, or None if the class does not define it.
        name: The name of the user's class, for error messages.
        measure: That class's ``reference_measure``.
    """

    value: Traced
    group: Traced
    mass: Traced | None
    name: str = static()
    measure: str | None = static()

    @staticmethod
    def of(quality: Quality) -> "TracedQuality":
        """Trace the methods of ``quality``, and check the shape of its draws."""
        kind = type(quality)
        dim = quality.dim
        words = jax.ShapeDtypeStruct((2,), jnp.uint32)
        group = Traced.of(lambda q, w: q.sample(streams.to_key(w), (GROUP,)), quality, words)
        if group.shape != (GROUP, dim):
            raise ValueError(
                f"{kind.__name__}.sample(key, shape) must give points (*shape, {dim}), but gave "
                f"{group.shape} for shape ({GROUP},). Keep a last axis, in one dimension too."
            )
        value = Traced.of(lambda q, x: q.log_value(x[None]).reshape(()), quality, point_like(dim))
        mass = None if kind.log_mass is Quality.log_mass else Traced.of(kind.log_mass, quality)
        if (measure := quality.reference_measure) is not None:
            as_choice(measure, "reference_measure", ("volume", "sphere", "other"))
        return TracedQuality(value, group, mass, kind.__name__, measure)

    @property
    def dim(self) -> int:
        return self.group.shape[1]

    def log_value(self, x: Array) -> Array:
        return jnp.vectorize(self.value, signature="(d)->()")(x)

    def sample(self, key: Array, shape: tuple[int, ...] = ()) -> Array:
        count = math.prod(shape)
        groups = jax.vmap(self.group)(streams.seeds(key, (math.ceil(count / GROUP),)))
        return groups.reshape(-1, self.dim)[:count].reshape(*shape, self.dim)

    def log_mass(self) -> Array:
        if self.mass is None:
            raise ValueError(_NO_MASS.format(self.name))
        return self.mass().reshape(())

    def _snapshot(self) -> Quality:
        return self


def header_attribute(header: Header) -> dict[str, Header]:
    """Return the attribute in which a quality keeps ``header``, as a dictionary.

    The dictionary is empty for a blank header, so that the pytree structure of a quality built from
    plain arrays does not change.
    """
    is_blank = not (header.names or header.time_unit or header.system)
    return {} if is_blank else {"_header": dataclasses.replace(header, is_binding=False)}


def header_of(quality: Quality) -> Header:
    """Return the column names, time unit and coordinate system that a quality was built with."""
    return quality._header


class SeparableQuality(Quality):
    """The base class of a product over axes, q(x) = Π exp(log_profile(u)).

    Here u = (x - loc) / scale. To write your own, subclass this and define ``log_profile``. Draws
    and integrals are then found by quadrature, so the class works with every sampler and
    decomposition. The profile must be smooth on the scale of 1, apart from a kink at 0.

    Args:
        loc: The point at which u is 0. Its shape ``(d,)`` sets the dimension, and a scalar means
            that d is 1.
        scale: The spread of the points about ``loc``, in the units of the coordinates. It is a
            positive scalar, or ``(d,)`` with a value for each axis.

    Attributes:
        reach: A class attribute, 9 by default. q² must be negligible for ``|u| > reach``.

    Raises:
        ValueError: If ``loc`` is not finite, ``scale`` is not positive, or their shapes disagree.

    Examples:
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
        """Evaluate the logarithm of the factor that one axis contributes to q.

        Args:
            u: Standardised coordinates, of any shape. They are (x - loc) / scale, or for
                ``Uniform`` those in which the box is [-1, 1].

        Returns:
            The logarithm at each entry, with the shape of ``u``.
        """

    @property
    def dim(self) -> int:
        return self.loc.size

    def log_value(self, x: Array) -> Array:
        u = self._resolved()._frame().locate(self._rows(x))
        return self.log_profile(u).sum(-1)

    def sample(self, key: Array, shape: int | Sequence[int] = ()) -> Array:
        axis = self._axis()
        uniforms = from_key(key, (axis.uniforms, *as_shape(shape), self.dim))
        return self._resolved()._frame().place(axis.from_uniforms(uniforms))

    def log_mass(self) -> Array:
        return self._frame().log_det + self.dim * self._axis().log_mass()

    def _snapshot(self) -> Self:
        profile = type(self).log_profile
        is_built_in = profile.__module__.startswith("contdpp_jax.")
        return self if is_built_in else with_fingerprint(self, profile)

    def _proposer(self) -> Proposer:
        return SeparableProposer(self._frame(), self._axis())

    def _nodes(self, cube: Nodes) -> Nodes:
        x, log_masses = self._axis().nodes(cube)
        return Nodes(self._frame().to_world(x), log_masses).scaled_to(self.log_mass())

    def _typical_point(self) -> Array:
        return self._frame().to_world(jnp.full(self.dim, OFF_CENTRE))

    def _moving_frame(self) -> Frame:
        return self._frame()

    def _edge_guard(self, points: Array) -> Array:
        return jnp.zeros((), float_type())

    def _checked(self, loc: Any, scale: Any) -> tuple[Array, Array]:
        name = f"{type(self).__name__} quality"
        dim = as_vector(loc, f"{name}: loc").size
        scale = as_scale(scale, f"{name}: scale")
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
        """Return the density on one axis of the quality's frame."""
        return _ProfileDensity(self)

    def _closed_form(self, family: type["SeparableQuality"], known: AxisDensity) -> AxisDensity:
        """Return the closed forms ``known``, unless a subclass overrides ``family``'s profile."""
        return known if type(self).log_profile is family.log_profile else _ProfileDensity(self)


class _ProfileDensity(AxisDensity):
    """The density on one axis of a user's quality, of which only the profile is known."""

    quality: SeparableQuality

    def log_profile(self, u: Array) -> Array:
        return self.quality.log_profile(u)

    @property
    def reach(self) -> float:
        return self.quality.reach
