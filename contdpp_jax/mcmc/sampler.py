"""What the three samplers share: BlackJAX's ``init`` and ``step``, and the checks around them.

A public ``Sampler`` holds checked arguments, and makes a ``Chain`` that has the transitions.
Compiled code cannot raise, so a step that fails returns NaN points (``marked_failed``). Once those
are concrete, ``unless_nan`` reports them as an error.
"""

import abc
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from contdpp_jax.execution.lane import Chain
from contdpp_jax.kernels.kernel import Kernel, as_kernel, snapshot
from contdpp_jax.kernels.qualities.base import header_of
from contdpp_jax.kernels.separable import has_spectrum
from contdpp_jax.numerics import streams
from contdpp_jax.numerics.arrays import has_repeat
from contdpp_jax.plumbing.checks import as_key, concrete, is_traced, precision_hint, refuse_nan
from contdpp_jax.plumbing.module import Module
from contdpp_jax.plumbing.pointset import PointSet
from contdpp_jax.plumbing.runtime_checks import with_runtime_check
from contdpp_jax.plumbing.transforms import compiled, detached, eagerly
from contdpp_jax.reading.points import as_point_set
from contdpp_jax.routes.refusals import refuse_gradient
from contdpp_jax.routes.walk.target import check_kernel

T = TypeVar("T")


class ChainState(NamedTuple):
    """The current set of a Markov chain. A batch of states has a leading axis of chains.

    Attributes:
        position: The ``(n, d)`` points, one in each of the sampler's n slots.
        mask: ``(n,)`` booleans, true where a slot holds a point.

    Examples:
        >>> kernel = cd.Kernel(cd.quality.Uniform(0.0, 1.0), cd.similarity.Gaussian(0.1))
        >>> cd.Gibbs(kernel, 2).init([0.2, 0.7]).position.shape
        (2, 1)
    """

    position: Array
    mask: Array


class Sampler(Module):
    """A Markov chain over sets of points, whose stationary law is that of the true kernel."""

    kernel: Kernel

    @abc.abstractmethod
    def _chain(self) -> Chain:
        """Return the sampler's transitions, on a snapshot of any user's functions."""

    @abc.abstractmethod
    def _slots(self) -> tuple[int, bool]:
        """Return the number of slots in a state, and whether every slot always holds a point."""

    def _advice(self) -> str:
        """Return what to try, beside a longer run, if this sampler's chains have not mixed."""
        return ""

    def init(self, position: Any = None, rng_key: Array | None = None) -> ChainState:
        """Make the first state of one chain.

        Args:
            position: The starting points, as an ``(n, d)`` array or a ``PointSet``. A chain of
                fixed size needs exactly k points, and any other takes as many as it has slots, or
                fewer.
            rng_key: A PRNG key, used only if there is no ``position``. The sampler then draws a
                start whose similarity matrix is well conditioned. ``BirthDeath`` starts from the
                empty set.

        Returns:
            A ``ChainState``, padded to the sampler's number of slots.

        Raises:
            ValueError: If neither argument is given, or if ``position`` has the wrong shape or zero
                density.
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
        """Take one step of one chain.

        Args:
            rng_key: A PRNG key. Use a new one for each step.
            state: A ``ChainState`` from ``init`` or from an earlier step.

        Returns:
            The new state, and a named tuple ``info`` of scalars, whose fields each sampler lists.
                Under a trace, a step that breaks down gives NaN points and a false
                ``info.is_valid``.

        Raises:
            ValueError: If the chain breaks down in an eager call, or if the step is differentiated.
        """
        chain = self._chain()
        new, info = _step(detached(chain), as_key(rng_key), detached(state))
        return refuse_gradient((chain, state), unless_nan(new, new), "a Markov chain"), info

    def _place(self, position: Any, name: str = "position") -> ChainState:
        """Check a user's points, and pad them into a state or a batch of states.

        ``name`` is the argument's name, for error messages.
        """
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
    """Check a kernel as ``as_kernel`` does, and probe a user's functions as the walk does."""
    kernel = as_kernel(kernel)
    if not has_spectrum(kernel):
        check_kernel(snapshot(kernel))
    return kernel


@compiled("slots")
def _padded(kernel: Kernel, points: Array, mask: Array, slots: int) -> ChainState:
    """Pad each set to ``slots`` slots. A set that has zero density gets NaN points."""

    def one(points: Array, mask: Array) -> tuple[Array, Array]:
        outside = jnp.any(mask & (kernel.quality.log_value(points) == -jnp.inf))
        points = jnp.where(outside | has_repeat(points, mask), jnp.nan, points)
        padding = (0, slots - len(mask))
        return jnp.pad(points, (padding, (0, 0))), jnp.pad(mask, padding)

    return ChainState(*jnp.vectorize(one, signature="(n,d),(n)->(m,d),(m)")(points, mask))


@compiled()
def _start(chain: Chain, key: Array) -> ChainState:
    return chain.start(streams.seeds(key))


@compiled()
def _step(chain: Chain, key: Array, state: ChainState) -> tuple[ChainState, Any]:
    return chain.step(streams.seeds(key), state)


def marked_failed(state: ChainState, valid: Array) -> ChainState:
    """Return ``state`` if it is ``valid``, and otherwise a state with NaN in every slot."""
    return ChainState(jnp.where(valid, state.position, jnp.nan), state.mask | ~valid)


def unless_nan(result: T, state: ChainState) -> T:
    """Return ``result``, or raise if the chain's last ``state`` is NaN.

    A traced state raises only inside ``checked``.
    """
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
