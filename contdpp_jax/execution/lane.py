"""What a sampler tells the executor: how one draw, or one chain, is made.

Every method sees a single lane, with no batch axis. Its randomness must come from its ``seed``
alone, through ``numerics.streams``, so that the way in which lanes are batched changes no result.
"""

import abc
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from contdpp_jax.execution.status import OK
from contdpp_jax.numerics.module import Module


class Lane(Module):
    """What draws and chains have in common. A state is any pytree of arrays."""

    copies: ClassVar[int] = 4  # About how many arrays of ``elements`` a step holds at once.

    @abc.abstractmethod
    def start(self, seed: Array) -> Any:
        """The first state."""

    @abc.abstractmethod
    def elements(self) -> int:
        """Roughly how many numbers the lane works on at once."""

    def updates(self) -> int:
        """Roughly how many times a step passes over those numbers."""
        return 1


class Draw(Lane):
    """A lane that takes steps until it is done or has failed, and then gives one result."""

    @abc.abstractmethod
    def step(self, seed: Array, number: Array, state: Any) -> Any:
        """The next state. ``number`` counts this lane's steps from 0."""

    @abc.abstractmethod
    def is_done(self, state: Any) -> Array:
        """Whether the lane needs no more steps."""

    @abc.abstractmethod
    def result(self, seed: Array, state: Any) -> tuple[Any, Array]:
        """A pytree of arrays, and a status code for any failure that only shows at the end."""

    def status(self, state: Any) -> Array:
        """The code of a failure so far, which ends the lane."""
        return jnp.int32(OK)

    def share_done(self, state: Any) -> Array:
        """How far the lane has come, from 0 to 1, if it knows."""
        return jnp.zeros(())

    def progress_units(self) -> int:
        """How many units of a progress bar the lane stands for."""
        return 1

    def usual_steps(self) -> int | None:
        """The number of steps that nearly every lane takes, if there is such a number."""
        return None

    def suits_plain_code(self) -> bool:
        """Whether its steps run nearly as fast in XLA's plainer code, which compiles sooner."""
        return False

    def compiles_alone(self) -> bool:
        """Whether a single draw repays a compilation of its own, to spare it a batch's work."""
        return False

    def skips_optimisation(self) -> bool:
        """Whether a single draw is usual, and so quick that optimising its code does not pay."""
        return False

    def needs_fallback(self, state: Any) -> Array | None:
        """Whether a lane that is done still needs ``fallback``. None says that no lane ever does."""
        return None

    def fallback(self, seed: Array, state: Any) -> Any:
        """A costly last step, which few lanes take. The others do not pay for it."""
        return state


class Chain(Lane):
    """A lane that takes as many steps as it is asked for. Its states are the result."""

    @abc.abstractmethod
    def step(self, seed: Array, state: Any) -> tuple[Any, Any]:
        """The next state, and information about the step. Each step has a seed of its own."""

    def merge(self, earlier: Any, later: Any) -> Any:
        """The information about two steps as one, for thinning. The first ``earlier`` is zeros."""
        return later
