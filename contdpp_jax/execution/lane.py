"""The interface between a sampler and the executor: how one draw, or one chain, is made.

A *lane* is one entry of a batch: a single draw or a single Markov chain. Every method here sees one
lane, with no batch axis, and the executor adds that axis with ``vmap``. For a ``Draw``, the
executor computes the equivalent of this, for each seed::

    state, number = draw.start(seed), 0
    while not draw.is_done(state) and draw.status(state) == OK:
        state, number = draw.step(seed, number, state), number + 1
    if draw.needs_fallback(state) and draw.status(state) == OK:
        state = draw.fallback(seed, state)
    result, status = draw.result(seed, state)

A ``seed`` is two 32-bit words that name a stream of ``numerics.streams``. All of a lane's
randomness must come from its seed, so that the way in which lanes are batched changes no result.

The methods that return Python values, such as ``elements``, are hints. They affect speed, memory
and the progress bar, and must depend on shapes and static fields alone.
"""

import abc
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from contdpp_jax.execution.status import OK
from contdpp_jax.plumbing.module import Module


class Lane(Module):
    """What draws and chains have in common.

    A lane object is a pytree of the parameters that the whole batch shares. What differs between
    lanes is their seed and their *state*, which is any pytree of arrays with fixed shapes.
    """

    # About how many arrays of size ``elements()`` a step holds at once. The policy uses this to
    # estimate how many lanes fit in an accelerator's memory.
    copies: ClassVar[int] = 4

    @abc.abstractmethod
    def start(self, seed: Array) -> Any:
        """Return the lane's state before its first step."""

    @abc.abstractmethod
    def elements(self) -> int:
        """Roughly how many numbers one lane works on at once, which sizes the batches."""

    def cpu_lanes(self) -> int | None:
        """How many lanes a CPU should run in step, or None to leave that to the executor."""
        return None

    def updates(self) -> int:
        """Roughly how many times a step passes over its ``elements``, which gives its cost."""
        return 1


class Draw(Lane):
    """A lane that takes steps until it is done or has failed, and then gives one result."""

    @abc.abstractmethod
    def step(self, seed: Array, number: Array, state: Any) -> Any:
        """Return the next state.

        Args:
            seed: The lane's seed, which is the same at every step.
            number: How many steps this lane has taken. Use it as the counter of the stream, to get
                new random numbers at each step.
            state: The current state. It may be that of a lane which has ended, since lanes run in
                step. The executor then discards the new state.
        """

    @abc.abstractmethod
    def is_done(self, state: Any) -> Array:
        """Whether the lane needs no more steps."""

    @abc.abstractmethod
    def result(self, seed: Array, state: Any) -> tuple[Any, Array]:
        """Return the draw, as a pytree of arrays, and a status code.

        The code is for a failure that shows only at the end. A failure that ``status`` reports
        takes precedence over it.
        """

    def status(self, state: Any) -> Array:
        """The status code of the lane so far. Any code but ``OK`` ends the lane."""
        return jnp.int32(OK)

    def share_done(self, state: Any) -> Array:
        """How far the lane has come, from 0 to 1, for the progress bar. It is 0 if unknown."""
        return jnp.zeros(())

    def progress_units(self) -> int:
        """How many units of a progress bar the lane stands for."""
        return 1

    def usual_steps(self) -> int | None:
        """The number of steps that nearly every lane takes, or None if there is no such number.

        Under a trace, an accelerator takes these steps in a loop of fixed length, during which the
        host need not wait for the device.
        """
        return None

    def suits_plain_code(self) -> bool:
        """Whether steps run nearly as fast without XLA's CPU fusion emitters.

        If so, an eager call leaves those out, and compiles sooner.
        """
        return False

    def compiles_alone(self) -> bool:
        """Whether an eager call for one draw should compile a program for just one lane.

        Otherwise a CPU pads the draw to a whole block, which shares its program with every other
        count but does a batch's work.
        """
        return False

    def skips_optimisation(self) -> bool:
        """Whether a single draw is a usual request, and too quick to repay XLA's optimisation."""
        return False

    def needs_fallback(self, state: Any) -> Array | None:
        """Whether a lane that is done still needs ``fallback``, or None if no lane ever does."""
        return None

    def fallback(self, seed: Array, state: Any) -> Any:
        """Return the state after a costly last step, which few lanes need.

        It runs in a loop of its own, so the other lanes do not pay for it. Unless the lane fails,
        ``needs_fallback`` must be false for the new state.
        """
        return state


class Chain(Lane):
    """A lane that takes as many steps as it is asked for. Its states are the result."""

    @abc.abstractmethod
    def step(self, seed: Array, state: Any) -> tuple[Any, Any]:
        """Return the next state, and a pytree of information about the step.

        Unlike a ``Draw``, a chain is given a new seed for each step.
        """

    def merge(self, earlier: Any, later: Any) -> Any:
        """Combine the information of successive steps, when thinning keeps only the last state.

        ``earlier`` covers the steps since the last state that was kept, and is zeros if there are
        none. ``later`` comes from the newest step.
        """
        return later
