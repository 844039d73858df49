"""What ``runner`` may ask of a Markov chain."""

import abc
from typing import Any

from jax import Array

from contdpp_jax.numerics.module import Module


class Stepper(Module):
    """One chain's transitions, with no checks. A step's randomness is one stream."""

    @abc.abstractmethod
    def start(self, seed: Array) -> Any:
        """A first state."""

    @abc.abstractmethod
    def step(self, seed: Array, state: Any) -> tuple[Any, Any]:
        """The next state, and information about the step."""

    @abc.abstractmethod
    def elements(self) -> int:
        """Roughly how many numbers one chain works on at once."""

    def updates(self) -> int:
        """How many times a step passes over those numbers."""
        return 1

    def is_lapack_free(self) -> bool:
        """Whether ``map_cores`` may run the chains."""
        return False

    def merge(self, earlier: Any, later: Any) -> Any:
        """Information about two steps as one, for thinning. Meeting a limit is not forgotten."""
        if not hasattr(later, "at_capacity"):
            return later
        return later._replace(at_capacity=earlier.at_capacity | later.at_capacity)
