"""What the three samplers share: BlackJAX's interface, and the checks around it."""

import abc
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from contdpp_jax.execution.lane import Chain
from contdpp_jax.kernels.kernel import Kernel, as_kernel, snapshot
from contdpp_jax.kernels.qualities.base import header_of
from contdpp_jax.kernels.separable import has_spectrum
from contdpp_jax.numerics import streams
from contdpp_jax.numerics.checks import as_key, concrete, is_traced, precision_hint, refuse_nan
from contdpp_jax.numerics.linalg import has_repeat
from contdpp_jax.numerics.module import Module
from contdpp_jax.numerics.pointset import PointSet
from contdpp_jax.numerics.runtime_checks import with_runtime_check
from contdpp_jax.numerics.transforms import compiled, detached, eagerly
from contdpp_jax.reading.points import as_point_set
from contdpp_jax.routes.refusals import refuse_gradient
from contdpp_jax.routes.walk.target import check_kernel

T = TypeVar("T")


class ChainState(NamedTuple):
    """A chain's points ``(n, d)`` as ``position``, and a ``mask`` of those that are present.

    >>> kernel = cd.Kernel(cd.quality.Uniform(0.0, 1.0), cd.similarity.Gaussian(0.1))
    >>> cd.Gibbs(kernel, 2).init([0.2, 0.7]).position.shape
    (2, 1)
    """

    position: Array
    mask: Array


class Sampler(Module):
    """A chain over sets of points whose stationary law is the true kernel's."""

    kernel: Kernel

    @abc.abstractmethod
    def _chain(self) -> Chain:
        """Its transitions."""

    @abc.abstractmethod
    def _slots(self) -> tuple[int, bool]:
        """The number of points in a state, and whether all are always present."""

    def _advice(self) -> str:
        """What else to try, beside a longer run, if its chains have not mixed."""
        return ""

    def init(self, position: Any = None, rng_key: Array | None = None) -> ChainState:
        """The state at ``position``, an ``(n, d)`` array or a ``PointSet``.

        With no position, ``rng_key`` draws a well-conditioned start.
        """
        if position is not None:
            state = self._place(position)
            if state.mask.ndim != 1:
                raise ValueError(
                    f"position must be one set of shape (n, {self.kernel.dim}). For many chains "
                    "use cd.run_chains or jax.vmap."
                )
            return state
        if rng_key is None:
            raise ValueError("init needs a position, or an rng_key to draw one with.")
        chain = self._chain()
        state = _start(detached(chain), as_key(rng_key))
        return refuse_gradient(chain, unless_nan(state, state), "a Markov chain")

    def step(self, rng_key: Array, state: ChainState) -> tuple[ChainState, Any]:
        """One transition: the new state, and an ``info`` about it."""
        chain = self._chain()
        new, info = _step(detached(chain), as_key(rng_key), detached(state))
        return refuse_gradient((chain, state), unless_nan(new, new), "a Markov chain"), info

    def _place(self, position: Any, name: str = "position") -> ChainState:
        """A state, or a batch of them, from what the user gave."""
        slots, full = self._slots()
        if isinstance(position, ChainState):
            position = PointSet(*position)
        like = header_of(self.kernel.quality)
        points, mask = as_point_set(position, self.kernel.dim, name, like=like)
        known = concrete(mask)
        count = mask.shape[-1]
        if count > slots or (full and (count < slots or (known is not None and not known.all()))):
            raise ValueError(
                f"{name} must have shape ({'' if full else 'at most '}{slots}, "
                f"{self.kernel.dim}), got {points.shape}."
            )
        state = eagerly(_padded, detached(snapshot(self.kernel)), points, mask, slots=slots)
        message = (
            f"{name} has zero density: two points coincide, or one is outside the "
            f"quality's support. Move them, or leave {name} out."
        )
        return state._replace(position=refuse_nan(state.position, message))


def as_chain_kernel(kernel: Any) -> Kernel:
    """``as_kernel``, and the walk's checks of a user's own concrete functions."""
    kernel = as_kernel(kernel)
    if not has_spectrum(kernel):
        check_kernel(snapshot(kernel))
    return kernel


@compiled("slots")
def _padded(kernel: Kernel, points: Array, mask: Array, slots: int) -> ChainState:
    """The sets in ``slots`` places, or NaN if they have no density."""

    def one(points: Array, mask: Array) -> tuple[Array, Array]:
        outside = jnp.any(mask & (kernel.quality.log_value(points) == -jnp.inf))
        points = jnp.where(outside | has_repeat(points, mask), jnp.nan, points)
        return jnp.pad(points, ((0, slots - len(mask)), (0, 0))), jnp.pad(
            mask, (0, slots - len(mask))
        )

    return ChainState(*jnp.vectorize(one, signature="(n,d),(n)->(m,d),(m)")(points, mask))


@compiled()
def _start(chain: Chain, key: Array) -> ChainState:
    return chain.start(streams.seeds(key))


@compiled()
def _step(chain: Chain, key: Array, state: ChainState) -> tuple[ChainState, Any]:
    return chain.step(streams.seeds(key), state)


def marked_failed(state: ChainState, valid: Array) -> ChainState:
    """``state``, or NaN points that are all present."""
    return ChainState(jnp.where(valid, state.position, jnp.nan), state.mask | ~valid)


def unless_nan(result: T, state: ChainState) -> T:
    """``result``, unless the ``state`` that it ends in can be seen to be NaN."""
    if is_traced(state.position):
        return with_runtime_check(result, lambda: jnp.isnan(state.position), _refuse_broken)
    if _any_nan(state.position):
        _refuse_broken()
    return result


def _refuse_broken() -> None:
    raise ValueError(
        "A chain broke down. Either the similarity is not positive semidefinite, or the "
        "points are so many and so repulsive that their matrix is singular within rounding, "
        "or a weight was above its log_bound, or a proposal failed, or a tilt gave NaN. Use a "
        f"valid or narrower similarity, a higher log_bound, fewer points{precision_hint()}."
    )


def _any_nan(x: Array) -> bool:
    return bool(eagerly(lambda x: jnp.isnan(x).any(), x))
