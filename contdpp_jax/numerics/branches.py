"""Moving a branch out of a hot loop. On a GPU, each ``lax.cond`` makes the host wait."""

import abc
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from contdpp_jax.numerics.devices import on_gpu
from contdpp_jax.numerics.loops import in_any_lane

T = TypeVar("T")


class Branching(abc.ABC):
    """A pytree node with a faster form for special values of its leaves, which may be traced."""

    @abc.abstractmethod
    def is_special(self) -> Array:
        """Whether the faster form applies."""

    @abc.abstractmethod
    def fixed(self, is_special: bool) -> Any:
        """A node that always takes the faster form, or always the general one."""


def branch_outside(function: Callable[[Any], T], tree: Any) -> T:
    """``function(tree)``. On a GPU, the branches in ``tree`` are taken once, around it.

    That compiles ``function`` twice, which other devices are spared: a branch costs them little.
    """

    def is_branching(node: Any) -> bool:
        return isinstance(node, Branching)

    def run(is_special: bool) -> T:
        def fix(node: Any) -> Any:
            return node.fixed(is_special) if is_branching(node) else node

        return function(jax.tree.map(fix, tree, is_leaf=is_branching))

    nodes = list(filter(is_branching, jax.tree.leaves(tree, is_leaf=is_branching)))
    if not on_gpu() or not nodes:
        return function(tree)
    is_general = in_any_lane(~jnp.stack([node.is_special() for node in nodes]))
    return lax.cond(is_general, functools.partial(run, False), functools.partial(run, True))
