"""Qualities made from a user's function or distribution."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from contdpp_jax.kernels.qualities.base import Quality
from contdpp_jax.kernels.qualities.edges import guard_by_probing
from contdpp_jax.kernels.qualities.nodes import Nodes, adapted
from contdpp_jax.kernels.qualities.proposers import Proposer
from contdpp_jax.kernels.qualities.rows import Rows
from contdpp_jax.kernels.qualities.thinned import ThinnedQuality
from contdpp_jax.limits import MAX_DIM
from contdpp_jax.plumbing.checks import as_key, as_scalar, as_shape, float_type
from contdpp_jax.plumbing.module import StaticValue, replace, static
from contdpp_jax.plumbing.traced import point_like, trace_call
from contdpp_jax.plumbing.transforms import compiled, eagerly, is_real


class Weighted(ThinnedQuality):
    """Another quality, reweighted by any function: q(x)² = q_base(x)² · exp(log_weight(x)).

    Points favour the parts of the base's support where ``log_weight`` is high, and never fall where
    it is -inf. They are drawn from the base and then thinned, so the weight needs an upper bound.
    For a sharp peak, or a weight with no known bound, use ``Points.from_log_density``.

    Args:
        base: The quality to reweight. It sets the dimension d.
        log_weight: A JAX function from one ``(d,)`` point to a number. If it is a pytree, such as
            an Equinox module or a ``jax.tree_util.Partial``, its arrays are leaves of the kernel,
            and ``fit`` can train them.
        log_bound: A scalar that is at least the largest value of ``log_weight``. It does not change
            the law of the draws, but they slow down by exp(the gap). A draw that meets a larger
            value fails. Scores do not need it, and nor do draws if the base is a ``Points``.

    Raises:
        ValueError: If ``base`` is not a quality, ``log_weight`` is not callable, or ``log_bound``
            is not a finite scalar.

    Examples:
        >>> quality = cd.quality.Weighted(cd.quality.Uniform(0.0, 1.0), lambda x: -4 * x[0])
        >>> quality.log_value(jnp.ones(1))
        Array(-2., dtype=float32)
    """

    base: Quality
    log_weight: Any
    log_bound: Array
    _untrained = ("log_bound",)

    def __init__(self, base: Quality, log_weight: Any, log_bound: Any = 0.0) -> None:
        if not isinstance(base, Quality) or not callable(log_weight):
            raise ValueError(
                "Weighted takes a quality from cd.quality, then a function of one point; got "
                f"{type(base).__name__} and {type(log_weight).__name__}."
            )
        self.base = base._validated()
        self.log_weight = log_weight
        self.log_bound = as_scalar(log_bound, "Weighted quality: log_bound")
        self._remember(base._header)

    @property
    def dim(self) -> int:
        return self.base.dim

    def log_value(self, x: Array) -> Array:
        x = self._rows(x)
        base = self.base.log_value(x)
        return jnp.where(base == -jnp.inf, base, base + _each(self.log_weight, x) / 2)

    def log_mass(self) -> Array:
        """Refuse to compute log ∫ q², which has no closed form and which no sampler needs.

        ``cd.KDPP(kernel, 1).log_normalizer()`` estimates the log of the integral of L(x, x).

        Returns:
            Nothing, since it always raises.

        Raises:
            ValueError: Always.
        """
        raise ValueError(
            "The integral of a Weighted quality has no closed form, and no sampler needs it. "
            "cd.KDPP(kernel, 1).log_normalizer() estimates that of L(x, x)."
        )

    def _validated(self) -> Self:
        log_bound = as_scalar(self.log_bound, "Weighted quality: log_bound")
        return replace(self, base=self.base._validated(), log_bound=log_bound)

    def _snapshot(self) -> Quality:
        weight = trace_call(self.log_weight, "log_weight", point_like(self.dim))
        base = self.base._snapshot()
        if isinstance(base, Rows):  # The weight is evaluated at every row, so it needs no bound.
            return replace(base, **eagerly(_reweighted, base, weight))
        return replace(self, base=base, log_weight=weight)

    def _proposer(self) -> Proposer:
        return _WeightedProposer(self.base._proposer(), self.log_weight, self.log_bound)

    def _nodes(self, cube: Nodes) -> Nodes:
        # Each of these is used more than once, and ``jit`` traces it only once.
        on_base, log_weight = (
            jax.jit(self.base._nodes),
            jax.jit(lambda x: _each(self.log_weight, x)),
        )
        x, log_masses = on_base(cube)
        return on_base(adapted(cube, log_masses + log_weight(x))).weighted(log_weight)

    def _extent(self) -> tuple[Any, ...]:
        return self.base._extent()

    def _moved(self, move: Callable[[Any], Any]) -> Self:
        return replace(self, base=self.base._moved(move))

    def _typical_point(self) -> Array:
        return self.base._typical_point()

    def _box(self) -> tuple[Array, Array] | None:
        return self.base._box()

    def _covering(self, u: Array) -> Array | None:
        return self.base._covering(u)

    def _edge_guard(self, points: Array) -> Array:
        weight = guard_by_probing(replace(self, base=lax.stop_gradient(self.base)), points)
        return weight + self.base._edge_guard(points)


class _WeightedProposer(Proposer):
    """The proposer whose M is that of the base quality times exp(``log_bound``)."""

    base: Proposer
    log_weight: Any
    log_bound: Array

    @property
    def words(self) -> int:
        return self.base.words

    def draw(self, bits: Array) -> Array:
        return self.base.draw(bits)

    def log_mass(self) -> Array:
        return self.base.log_mass() + self.log_bound

    def log_thinning(self, x: Array) -> Array:
        base = self.base.log_thinning(x)
        return jnp.where(base == -jnp.inf, base, base + _each(self.log_weight, x) - self.log_bound)

    def rescaled(self, bits: Array) -> Proposer:
        largest = self.propose(bits)[1].max()
        return replace(
            self, log_bound=self.log_bound + jnp.where(jnp.isfinite(largest), largest, 0)
        )

    def widened(self) -> Proposer:
        return replace(self, base=self.base.widened())

    def unless(self, is_constant: Array) -> Proposer:
        return replace(self, base=self.base.unless(is_constant))

    def log_taper(self, x: Array) -> Array:
        return self.base.log_taper(x)


@compiled()
def _reweighted(rows: Rows, log_weight: Any) -> dict[str, Any]:
    """Return the fields of ``rows`` that a weight changes, without copying the points."""
    new = rows.reweighted(_each(log_weight, rows.points))
    return {"log_weights": new.log_weights, "ranking": new.ranking}


def _each(function: Callable[[Array], Array], x: Array) -> Array:
    """Apply a scalar function of one point to ``(..., d)`` points."""
    return jnp.vectorize(lambda point: jnp.reshape(function(point), ()), signature="(d)->()")(x)


class Density(Quality):
    """The quality of a probability distribution: q(x)² = exp(distribution.log_prob(x)).

    Without repulsion, each point follows that distribution. ``log_mass`` is taken to be 0, so its
    density must be normalised.

    Args:
        distribution: Any object with ``sample(key, shape)`` and ``log_prob(x)``, of which one draw
            is a real number or a ``(d,)`` vector. A NumPyro distribution will do, and its
            parameters are then leaves of the kernel. A batch of d scalar distributions is read as d
            independent axes.

    Raises:
        ValueError: If either method is missing, or a draw is not a real number or a vector of at
            most 1,024 of them.

    Examples:
        >>> from numpyro import distributions
        >>> cd.quality.Density(distributions.Beta(jnp.array([2.0, 5.0]), 2.0)).dim
        2
    """

    distribution: Any
    _event: tuple[int, ...] = static()

    def __init__(self, distribution: Any) -> None:
        if not (hasattr(distribution, "sample") and hasattr(distribution, "log_prob")):
            raise ValueError(
                "Density needs an object with sample(key, shape) and log_prob(x), such as a "
                f"NumPyro distribution; got {type(distribution).__name__}. If it can only sample, "
                "pass a pool of its samples to cd.quality.Points, or put the quality on its latent "
                "space and compare the outputs with cd.similarity.Warped."
            )
        draw = jax.eval_shape(lambda: distribution.sample(jax.random.key(0), ()))
        if draw.ndim > 1 or not 1 <= draw.size <= MAX_DIM or not is_real(draw):
            raise ValueError(
                f"Density needs draws that are real numbers or vectors, got {draw.dtype} of shape "
                f"{draw.shape}. For a finite set of items use cd.quality.Points or cd.finite."
            )
        # An object that is neither a pytree nor a function must be kept out of the leaves.
        is_opaque = jax.tree_util.all_leaves([distribution]) and not callable(distribution)
        self.distribution = StaticValue(distribution) if is_opaque else distribution
        self._event = draw.shape

    @property
    def dim(self) -> int:
        return math.prod(self._event)

    def log_value(self, x: Array) -> Array:
        source = self._source()
        support: Any = getattr(source, "support", None)

        def log_density(point: Array) -> Array:
            point = point.reshape(self._event)
            if not hasattr(support, "feasible_like"):
                return jnp.sum(source.log_prob(point))
            # Unless it validates, NumPyro's log_prob is finite or NaN outside the support.
            inside = jnp.all(support(point))
            safe = jnp.where(inside, point, support.feasible_like(point))
            return jnp.where(inside, jnp.sum(source.log_prob(safe)), -jnp.inf)

        return _each(log_density, self._rows(x)) / 2

    def sample(self, key: Array, shape: int | Sequence[int] = ()) -> Array:
        shape = as_shape(shape)
        draws = jnp.asarray(self._source().sample(as_key(key), shape))
        return draws.astype(float_type()).reshape(*shape, self.dim)

    def log_mass(self) -> Array:
        return jnp.zeros((), float_type())

    def _source(self) -> Any:
        """Return the user's distribution, without any wrapper."""
        if isinstance(self.distribution, StaticValue):
            return self.distribution.value
        return self.distribution
